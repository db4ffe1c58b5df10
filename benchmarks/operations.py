"""The operations in one training step of the plain path, which is what a GPU runs, beside those at an earlier commit.

Each is a kernel launch. They are counted on fake CUDA tensors, forward and backward at batch 32 and 22 x 438.
"""

import subprocess
import sys
import tempfile

from benchmarks.commits import environments, with_commit_option
from benchmarks.timing import start

# With no driver, autograd cannot run on a fake GPU. So the forward pass runs on one, to show that it takes the plain
# path there, and the whole step is counted on fake tensors of the CPU, for which it takes the same path.
COUNT = """
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from qeegnet.models import QEEGNet

class Counter(TorchDispatchMode):
    launches = views = 0
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "aten":
            is_view = func.is_view or func.overloadpacket.__name__ == "_unsafe_view"
            self.launches, self.views = self.launches + (not is_view), self.views + is_view
        return func(*args, **kwargs or {})

network = QEEGNet(22, 438, 4)
with FakeTensorMode(allow_non_fake_inputs=True) as mode:
    tensors = {name: mode.from_tensor(t) for name, t in [*network.named_parameters(), *network.named_buffers()]}
    x, targets = torch.empty(32, 22, 438), torch.zeros(32, dtype=torch.long)
    with Counter() as step:
        torch.nn.functional.cross_entropy(torch.func.functional_call(network, tensors, x), targets).backward()
print(step.launches, step.views)
"""


def main() -> None:
    options = start(__doc__, with_commit_option)
    with environments(options.commit) as both, tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", COUNT]
        now, then = ([*map(int, subprocess.check_output(command, env=env, cwd=folder).split())] for env in both)
    for title, ours, theirs in [
        ("operations", now[0], then[0]),
        ("with views, which launch nothing", sum(now), sum(then)),
    ]:
        print(f"{title}: {ours}, then {theirs}: {1 - ours / theirs:.0%} fewer (target a third)")


if __name__ == "__main__":
    main()
