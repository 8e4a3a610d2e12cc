"""The ServerApp: federated averaging over compressed links, evaluated on the server."""

from flwr.app import ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp

from m22_flwr import M22Grid
from m22_flwr.experiment.runs.federation import SeededFedAvg, roll_call
from m22_flwr.experiment.runs.recorder import Recorder

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train the rounds that the run folder still lacks."""
    with Recorder(context.run_config) as run:
        settings = run.settings
        fleet = roll_call(grid, settings.clients)
        strategy = SeededFedAvg(settings, fleet.clients)
        compressing = M22Grid(
            run.saving_payloads(grid),
            codec=settings.uplink,
            downlink=settings.downlink,
            memory=settings.memory,
            memory_placement=settings.memory_placement,
            memory_gain=settings.memory_gain,
        )
        # `strategy.start` runs this loop too, but always from round 1, so it cannot resume.
        for server_round in run.rounds(fleet):
            messages = strategy.configure_train(server_round, run.arrays, ConfigRecord(), grid)
            replies = compressing.send_and_receive(messages)
            arrays, metrics = strategy.aggregate_train(server_round, replies)
            run.record(arrays, metrics, compressing.ledger)
