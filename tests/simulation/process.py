"""One of two processes with two CPU devices each: `python -m tests.simulation.process PORT NUMBER`."""

import functools
import json
import sys
import time
from unittest import mock

import jax
from jax._src import xla_bridge
from jax.experimental import multihost_utils

import geojax as gj
from geojax.simulation import running, windows
from tests.simulation.studied import compiled, meshed, ten_lines


@compiled()
def study(method="plain"):
    return gj.simulate(ten_lines(), gj.DataSnooping(3.0), sizes=range(12), trials=1001, seed=5, method=method)


def in_windows():
    with mock.patch.object(windows, "WHOLE_SIZE", 0):
        return gj.simulate(meshed(), gj.LeastSquares(), sizes=[4], trials=601, observations=[8, 300])


class Largest(gj.Procedure):
    critical: float = 3.0

    def suspects(self, w, model):
        return (abs(w) == abs(w).max()) & (abs(w) > self.critical)


def own_study(**options):
    def statistic(trial):
        return (abs(trial.errors[:, 2]) > 0.003) & ~trial.alarm

    options |= {"faults": [gj.Fault(rows=[0, 4, 5]), gj.Fault(rows=[9])], "sizes": [(0.005, 0.02)], "trials": 1001}
    return gj.simulate(ten_lines(), Largest(), statistic=statistic, **options)


if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    # Gloo would listen on whatever address the machine's name has.
    connect = xla_bridge._jax.make_gloo_tcp_collectives
    xla_bridge._jax.make_gloo_tcp_collectives = functools.partial(connect, hostname="127.0.0.1")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    times = {}

    def noting(name, function):
        return lambda *arguments: (times.update({name: time.time()}), function(*arguments))[1]

    running._of_all_processes = noting("finished", running._of_all_processes)
    multihost_utils.process_allgather = noting("exchanges", multihost_utils.process_allgather)
    devices = [jax.local_device_count(), jax.device_count()]
    studies = [*(study(method).to_dict() for method in ("conditional", "plain")), in_windows().to_dict()]
    studies.insert(0, own_study().to_dict())
    print(json.dumps({"devices": devices, "studies": studies, "times": times}))
