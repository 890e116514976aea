"""The record that `diagnose` returns, and how it prints."""

import dataclasses
import textwrap

from theory.rates import Rate
from theory.sharp import DetailedError, ExpectedError
from theory.spectrum import Kappas
from theory.uniqueness import Identifiability


@dataclasses.dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for the report. What does not apply is `None`.

    Attributes:
        model: A line that describes the model.
        T: The number of rows.
        identifiability: Kruskal's condition, for the CP term.
        spectral_radius: That of a TAR, with all its terms.
        mus: A stationary TAR's `mu_min` and `mu_max`.
        kappas: The predictors' kappas.
        rate: The paper's bounds, with constant 1.
        expected: The sharp prediction without a ridge: of a fit's own estimator, weighted or not,
            and otherwise of least squares.
        target: The estimation error that was asked for.
        required_rows: The `T` that reaches `target`.
        notes: Each condition that fails, and each thing that was assumed or left out.
        weighted: The sharp prediction for the weighted estimator: the Cramér-Rao bound.
        weighting_gain: The estimation error of least squares over that, under the same noise.
        with_ridge: The sharp prediction at a fit's ridge, with its bias and variance.
    """

    model: str
    T: int
    identifiability: Identifiability | None = None
    spectral_radius: float | None = None
    mus: Kappas | None = None
    kappas: Kappas | None = None
    rate: Rate | None = None
    expected: ExpectedError | None = None
    target: float | None = None
    required_rows: int | None = None
    notes: tuple[str, ...] = ()
    weighted: ExpectedError | None = None
    weighting_gain: float | None = None
    with_ridge: DetailedError | None = None

    def __repr__(self) -> str:
        kruskal = unique = gain = None
        if self.identifiability is not None:
            ranks, exact, required, proved = self.identifiability
            listed = ", ".join(f"{'' if e else '>='}{k}" for k, e in zip(ranks, exact, strict=True))
            kruskal = f"{listed} (sum {sum(ranks)}; {required} suffices)"
            unique = "yes" if proved else "not proved"
        if self.weighted is not None and self.weighting_gain != 1:
            gain = self.weighted.estimation, self.weighting_gain
        rows = [
            ("Spectral radius", "{:.4g}", self.spectral_radius),
            ("mu_min, mu_max", "{0[0]:.4g}, {0[1]:.4g}", self.mus),
            ("kappa1, kappa2", "{0[0]:.4g}, {0[1]:.4g}", self.kappas),
            ("Kruskal ranks", "{}", kruskal),
            ("Unique", "{}", unique),
            ("Expected error", "estimation {0[0]:.4g}, prediction {0[1]:.4g}", self.expected),
            ("With the ridge", "estimation {0[0]:.4g}, with a bias of {0[2]:.4g}", self.with_ridge),
            (
                "With weighting",
                "estimation {0[0]:.4g}; least squares has {0[1]:.3g} times that",
                gain,
            ),
            ("Paper's rate", "estimation {0[0]:.4g}, prediction {0[1]:.4g}", self.rate),
            ("Paper's condition", "T >= {0[2]:.4g}, for probability {0[3]:.6g}", self.rate),
            ("Rows needed", f"{{}} for an estimation error of {self.target}", self.required_rows),
        ]
        lines = [f"{self.model}, T = {self.T}"]
        lines += [f"{name:<19}{form.format(x)}" for name, form, x in rows if x is not None]
        lines += [textwrap.fill(f"- {note}", 88, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines)
