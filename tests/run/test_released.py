import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.run import files
from tests.run.programs import released
from tests.support import assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")

FOLDERS = Path(__file__).parent / "checkpoints_0_1"


@pytest.mark.parametrize("stage", released.STOPS)
@pytest.mark.parametrize("name", released.KERNELS)
def test_a_half_finished_checkpoint_carries_on_unless_the_data_changed(tmp_path, monkeypatch, name, stage):
    folder = shutil.copytree(FOLDERS / f"{name}_{stage}", tmp_path / "run")
    assert files.read_state(folder).header["steps_done"] == released.STOPS[stage]
    before = js.load(folder).logdensity
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="different call"):
        patch.setattr(released, "DATA", released.DATA + 0.01)
        released.run(name, folder)
    trace = released.run(name, folder)
    np.testing.assert_array_equal(trace.logdensity[:, : before.shape[1]], before)
    assert_identical(js.load(folder).position, trace.position)
    if name != "gibbs":  # Its coin now stays put at times, so that coins cannot flip in step.
        np.testing.assert_allclose(trace.logdensity, np.load(FOLDERS / "unbroken.npz")[name], atol=0.01)
