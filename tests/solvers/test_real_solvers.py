"""ngspice and scikit-fem, through the command line, with a kill and a resume."""

import json
import os
import shutil
import signal
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests.solvers.tools import command_line, wait_until

pytestmark = pytest.mark.slow

NETLIST = """* a low-pass filter
V1 in 0 AC 1
R1 in out {{resistance}}
C1 out 0 {{capacitance}}
.control
set numdgt=15
ac lin 1 1k 1k
print vm(out)
quit
.endc
.end
"""
CIRCUIT = r"""
from pathlib import Path
from scipy import stats
import dask_rare as dr

spice = dr.Command(
    ["ngspice", "-b", "filter.cir"],
    {"gain": r"vm\(out\) = (\S+)"},
    templates={"filter.cir": Path(__file__).with_name("filter.cir")},
    folder="runs",
)
parts = {"resistance": stats.lognorm(0.03, 0, 1e3), "capacitance": stats.lognorm(0.04, 0, 1e-7)}
event = dr.Model(spice, parts, timeout=60, retries=1)["gain"] < 0.79
"""
PLATE = """
import numpy as np
import skfem
from scipy import stats
from skfem.models.poisson import laplace, unit_load
import dask_rare as dr

def solve(conductivity, source):
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    stiffness, load = conductivity * laplace.assemble(basis), source * unit_load.assemble(basis)
    edge = basis.get_dofs()
    temperature = skfem.solve(*skfem.condense(stiffness, load, D=edge))
    return {"peak": temperature.max(), "heat": (load - stiffness @ temperature)[edge].sum()}

laws = {"conductivity": stats.lognorm(0.2), "source": stats.lognorm(0.1)}
plate = dr.Model(solve, laws, vectorized=False, isolated=True)
event = (plate["peak"] > 0.18) | (plate["heat"] > 1.5)
"""


def killed_and_resumed(folder, source, calls):
    """The result, once it is sure that no finished call was made again."""
    (folder / "model.py").write_text(source)
    line = f"run model.py:event --max-calls {calls} --seed 1 --workers 2 --checkpoint run --json"

    def logged():
        with suppress(dr.CheckpointError):
            return len(dr.load_calls(folder / "run"))
        return 0

    with command_line(folder, line) as process:
        try:
            wait_until(lambda: logged() > calls // 3 or process.poll() is not None, 200, 0.2)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    before, saved = logged(), dr.load(folder / "run")
    assert saved.status == "running" and before > calls // 3
    result = json.loads(command_line(folder, line).communicate()[0])
    assert result["status"] == "complete" and result["calls"] == calls and not result["failures"]
    assert result["reused"] >= before - saved.calls
    assert abs(logged() - calls) <= 0.01 * calls  # the odd clipped point comes up twice
    return result


def assert_near(result, truth):
    assert result["rel_error"] < 0.25 and abs(result["value"] / truth - 1) < 4 * result["rel_error"]


def test_a_circuit_in_ngspice(tmp_path):
    assert shutil.which("ngspice"), "Install Debian's ngspice, as .ci/run does."
    (tmp_path / "filter.cir").write_text(NETLIST)
    result = killed_and_resumed(tmp_path, CIRCUIT, 900)
    time_constant = np.sqrt(0.79**-2 - 1) / (2e3 * np.pi)
    assert_near(result, stats.norm.sf(np.log(time_constant / 1e-4) / 0.05))


def test_a_plate_in_scikit_fem(tmp_path):
    result = killed_and_resumed(tmp_path, PLATE, 1500)
    calls = dr.load_calls(tmp_path / "run")
    unit_peak = calls.peak * calls.conductivity / calls.source
    assert np.allclose(unit_peak, 0.0737, rtol=0.01) and np.allclose(calls.heat, calls.source)
    too_hot = stats.norm.sf(np.log(0.18 / unit_peak[0]) / np.hypot(0.2, 0.1))
    assert_near(result, too_hot + stats.norm.sf(np.log(1.5) / 0.1))  # they overlap by 1%
