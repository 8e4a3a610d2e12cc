"""GPU shares, through Flower's own parser and backend. Ray needs only to be told of a GPU."""

import shutil
import subprocess
import sys

import pytest
import torch
from flwr.common.config import parse_config_args
from flwr.supercore.utils import simulation_config_from_json

from m22_flwr.experiment.launch import launcher, private_home
from m22_flwr.experiment.launch.launcher import federation_config
from m22_flwr.experiment.settings import Settings
from m22_flwr.experiment.tasks.hardware import visible_gpus
from tests.experiment.helpers import fake_run

PLACE = """
import sys, ray
from flwr.common.config import parse_config_args
from flwr.server.superlink.fleet.vce.backend.raybackend import RayBackend
from flwr.simulation.app import _run_simulation_settings
from flwr.simulation.ray_transport.ray_actor import pool_size_from_resources
from flwr.supercore.utils import simulation_config_from_json

config = simulation_config_from_json(parse_config_args([sys.argv[1]]))
resources = RayBackend(_run_simulation_settings(config)[2]).client_resources

@ray.remote
class Client:
    def gpus(self):
        return [int(gpu) for gpu in ray.get_gpu_ids()]

clients = [Client.options(**resources).remote() for _ in range(pool_size_from_resources(resources))]
print("placed", ray.get([client.gpus.remote() for client in clients], timeout=600))
ray.shutdown()
"""


@pytest.fixture(autouse=True)
def one_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def config_for(clients):
    settings = Settings.parse({"clients": clients, "cores": clients})
    return federation_config(settings).replace("-", "_")  # as `flwr run` does


def test_every_client_still_fits_once_its_share_is_a_float32():
    for clients in range(2, 65):
        config = simulation_config_from_json(parse_config_args([config_for(clients)]))
        assert int(config.init_args_num_gpus / config.client_resources_num_gpus) == clients


def test_five_clients_share_one_gpu_in_ray():
    home = private_home.make_home()
    environment = private_home.environment(home, threads=1)
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    try:
        command = [sys.executable, "-c", PLACE, config_for(5)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    finally:
        shutil.rmtree(home)
    assert "placed [[0], [0], [0], [0], [0]]" in done.stdout, done.stderr


def test_gpus_go_by_the_names_that_the_user_gave_them(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert visible_gpus(Settings.parse({})) == ["0", "1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, GPU-8a2f")
    assert visible_gpus(Settings.parse({})) == ["3", "GPU-8a2f"]
    assert visible_gpus(Settings.parse({"device": "cpu"})) == []


@pytest.mark.parametrize("engine", ["ray", "local"])
def test_a_run_that_is_given_a_gpu_sees_no_other(tmp_path, monkeypatch, engine):
    started = {}

    def start(command, env, **_):
        started.update(command=" ".join(command), visible=env["CUDA_VISIBLE_DEVICES"])
        shutil.rmtree(env["HOME"])

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(launcher.subprocess, "Popen", start)
    given = {"engine": engine, "cores": 2}
    launcher.Launch(
        fake_run(tmp_path / "run", given, (), finished=False), Settings.parse(given), "3"
    )
    assert started["visible"] == "3"
    if engine == "ray":
        assert (
            "client-resources-num-gpus=0.5 init-args-num-cpus=2 init-args-num-gpus=1"
            in started["command"]
        )
