"""How `m22_mod` and `M22Strategy` tell that they have met secure aggregation, which needs more."""

from collections.abc import Sequence

from flwr.app import RecordDict
from flwr.common import FitRes

from m22_flwr.errors import SettingsError
from m22_flwr.flower import wire

#: Flower's record of the protocol. Its own constant would make each node load more modules.
PROTOCOL_RECORD = "secaggplus_configs"
#: In that record at set-up, both sides state their version of M22's part.
VERSION_KEY = "m22-secure"

WRAP_THE_WORKFLOW = (
    "M22Strategy needs fit_workflow=M22SecAggWorkflow(SecAggPlusWorkflow(...)), and each node "
    "needs m22_secagg_mod in place of secaggplus_mod and m22_mod."
)


def refuse_secure_aggregation(content: RecordDict) -> None:
    """Raise for a message of the protocol from a server with M22. A plain server's may pass."""
    configs = content.config_records
    has_settings = any(VERSION_KEY in each or wire.CONFIG_KEY in each for each in configs.values())
    if PROTOCOL_RECORD in configs and has_settings:
        raise SettingsError(f"m22_mod cannot serve secure aggregation. {WRAP_THE_WORKFLOW}")


def refuse_secure_mean(results: Sequence[FitRes]) -> None:
    """Raise for the results of Flower's own secure workflows, which all hold the same object."""
    is_one_object = len({id(result.parameters) for result in results}) == 1
    if is_one_object and len({id(result) for result in results}) > 1:
        raise SettingsError(f"These results come from secure aggregation. {WRAP_THE_WORKFLOW}")
