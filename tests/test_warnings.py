import subprocess
import sys


def test_importing_gpytorch_says_nothing_of_torchscript():
    command = [sys.executable, "-W", "always", "-c", "import solarnets, gpytorch"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "torch.jit" not in result.stderr
