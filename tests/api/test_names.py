"""What the package offers."""

import re
import subprocess
import sys
from importlib import import_module

from tests.support import ROOT

OFFERED = {
    "solarnets": """Augment Batch BestEpoch ClosedForm ContractError Encoder Forecast Forecaster FrameArrays FrameFiles
        FrameSource GradientForecaster InputError Iterative Layout Live Model Predictor Recording Site TrainedModel
        build check_model fit load plot read score""",
    "solarnets.layers": "FisheyeProjection Flow ForecastHead HytaChannel Pixels Streamline SunDistance",
    "solarnets.kernels": """GaussianProcess KernelRidge KernelSpec KroneckerMultitaskKernel Regressor RelevanceVectors
        SupportVectors""",
    "solarnets.motion": "HeuristicMotion LucasKanade Piv ShadowMotion advect",
    "solarnets.clouds": "Hyta Ratio Saturation Schmidt",
    "solarnets.metrics": "Crps IntervalScores PitHistogram PointScores RampScores SkillInterval",
    "solarnets.solar": "ClearSky Plant fit_plant site_inputs",
}


def test_the_offered_names_are_pinned_and_are_those_of_the_reference():
    addresses = set()
    for package, names in OFFERED.items():
        module = import_module(package)
        assert sorted(module.__all__) == sorted(names.split())
        assert all(getattr(module, name).__doc__ for name in module.__all__)
        addresses |= {f"{package}.{name}" for name in module.__all__}
    assert set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)) == addresses


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT, check=True).stdout


def test_importing_loads_no_library_and_forecasting_no_lightning():
    loaded = "print(sorted({'torch', 'pandas', 'numpy', 'lightning', 'gpytorch'} & set(sys.modules)))"
    assert run(f"import sys, solarnets; {loaded}") == "[]\n"
    using = "solarnets.load('pretrained'); solarnets.read, solarnets.score, solarnets.plot"
    assert run(f"import sys, solarnets; {using}; {loaded}") == "['numpy', 'pandas', 'torch']\n"
