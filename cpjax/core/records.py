"""The base of the records that users extend: constraints and terms."""

import dataclasses
from typing import dataclass_transform

import jax


@dataclass_transform()
class Record:
    """Makes each implementation of an interface a dataclass and a pytree.

    Its fields are traced, but for those with `dataclasses.field(metadata={"static": True})`.
    """

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            raise TypeError(
                f"{cls.__name__} has an __init__, which JAX cannot see into: drop it, and list "
                "the fields with annotations, as in a dataclass."
            )
        # An interface has no fields, and a named tuple is both already.
        if Record not in cls.__bases__ and not issubclass(cls, tuple):
            jax.tree_util.register_dataclass(dataclasses.dataclass(unsafe_hash=True)(cls))
