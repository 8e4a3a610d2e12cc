"""The ServerApp: an `M22Strategy` around federated averaging, evaluated on the server."""

from flwr.app import Context
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from m22_flwr import M22Strategy
from m22_flwr.experiment.runs.federation import SeededFedAvg
from m22_flwr.experiment.runs.recorder import Recorder
from m22_flwr.experiment.runs.server import RecordingServer


def server_fn(context: Context) -> ServerAppComponents:
    """Wrap the strategy. In an app of your own, pass it as `strategy=` in place of `server=`."""
    run = Recorder(context.run_config)
    settings = run.settings
    strategy = M22Strategy(
        SeededFedAvg(settings, run.state),  # Any Flower strategy serves, such as FedAvg().
        codec=settings.uplink,  # With no settings, M22(m=2, bits=1, keep=0.6).
        downlink=settings.downlink,
        memory=settings.memory,
        memory_placement=settings.memory_placement,
        memory_gain=settings.memory_gain,
    )
    server = RecordingServer(strategy, run)  # Flower's own server, which also keeps a run folder.
    return ServerAppComponents(server=server, config=ServerConfig(num_rounds=settings.rounds))


app = ServerApp(server_fn=server_fn)
