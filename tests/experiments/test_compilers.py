"""`make accelerators`, with scripts in the place of the vendors' compilers."""

import json
import subprocess
import sys

import pytest

from experiments.accelerators import __main__ as command
from experiments.accelerators import hlo, isolation, programs

TEXT = """
%fused (p: f32[4]) -> f32[4] {
  ROOT %n = f32[4]{0} negate(%p)
}
%one (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %a = f32[4]{0} fusion(%p), kind=kLoop, calls=%fused
}
%two (p: f32[4]) -> f32[4] {
  %a = (f32[8,40,3]{2,1,0}, s32[8]{0}) custom-call(%p), custom_call_target="cusolver_gesvdj_ffi"
  %b = (f32[8,30,3]{2,1,0}, s32[8]{0}) custom-call(%p), custom_call_target="cusolver_gesvdj_ffi"
}
%sweep (p: f32[4]) -> f32[4] {
  %a = f32[4]{0} conditional(%i, %p, %p), branch_computations={%one, %two}
  %b = f32[4]{0} while(%a), condition=%one, body=%two, config={"known_trip_count":{"n":"5"}}
  %c = f32[4]{0} while(%b), condition=%one, body=%one
  ROOT %d = f32[4]{0} bitcast(%c)
}
%refill (p: f32[4]) -> f32[4] {
  %a = f32[4]{0} call(%p), to_apply=%two
  ROOT %b = f32[4]{0} while(%a), condition=%one, body=%sweep
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %q = f32[1,90,3]{2,1,0} custom-call(%p), custom_call_target="cusolver_orgqr_ffi"
  ROOT %a = f32[4]{0} while(%p), condition=%one, body=%refill
}
"""
WITHIN = {"jax": "0", "part": "", "seconds": 1, "working_bytes": 25, "argument_bytes": 10}


def test_a_sweep_is_counted_through_its_branches_and_loops():
    module = hlo.Module(TEXT)
    assert module.innermost_turn() == (2 + 5 * 2 + 2 + 1, 3)
    assert module.serial_factorisations() == ["gesvdj of 8 x (40 x 3)"]


def test_every_program_can_be_chosen():
    assert tuple(programs.PROGRAMS) == command.NAMES


@pytest.fixture
def run_with(tmp_path, capsys):
    """Runs the command on an environment whose Python is this shell script."""

    def run(script, *flags):
        (python := tmp_path / "bin" / "python").parent.mkdir(exist_ok=True)
        python.write_text(f"#!/bin/sh\n{script}\n")
        python.chmod(0o755)
        return command.main(["--environment", str(tmp_path), *flags]), capsys.readouterr().out

    return run


@pytest.fixture
def isolated():
    try:
        isolation.without_network()
    except isolation.UnavailableError as reason:
        pytest.skip(str(reason))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"launches": 150, "waits": 2}, None),
        ({"working_bytes": 26}, "2.60 times X and Y"),
        ({"launches": 151}, "151 launches"),
        ({"waits": 3}, "3 waits"),
        ({"serial": ["orgqr"]}, "orgqr runs one matrix at a time"),
    ],
)
def test_each_limit_fails_the_command(isolated, run_with, change, fault):
    flags = "--programs", "dense-1024", "--chips", "gpu"
    status, printed = run_with(f"echo '{json.dumps(WITHIN | change)}'", *flags)
    assert status == bool(fault) and (fault or "1 of 1 compiled") in printed


def test_a_killed_compiler_fails_its_own_program_alone(isolated, run_with):
    script = f"[ $3 = joint ] && kill -KILL $$; echo '{json.dumps(WITHIN)}'"
    status, printed = run_with(script, "--programs", "joint", "study", "--chips", "tpu")
    assert status == 1 and "joint on the TPU: the compiler's process died of SIGKILL" in printed
    assert "1 of 2 compiled" in printed


@pytest.mark.parametrize(("flags", "expected"), [([], 2), (["--short"], 0)])
def test_nothing_starts_where_the_network_stays(run_with, monkeypatch, tmp_path, flags, expected):
    monkeypatch.setattr(isolation, "_WITHOUT_NETWORK", (["false"],))
    status, printed = run_with(f"touch {tmp_path}/started", *flags)
    assert status == expected and "Nothing was compiled" in printed
    assert not (tmp_path / "started").exists()


def test_only_an_isolated_process_may_load_a_compiler(isolated, tmp_path):
    guard = ["-c", "from experiments.accelerators import isolation; isolation.require_isolation()"]
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python").symlink_to(sys.executable)
    assert isolation.run(tmp_path, guard).returncode == 0
    bare = subprocess.run([sys.executable, *guard], cwd=isolation.ROOT, capture_output=True)
    assert b"not cut off" in bare.stderr
