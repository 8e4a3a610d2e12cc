"""A codec that a check tries in place of the app's own, named as in `m22:rate=0.5,m=2`."""

from m22_flwr.adaptive import QUALITIES
from m22_flwr.errors import SettingsError
from m22_flwr.experiment.settings.codec_choice import UPLINK, Choice, import_codec_file
from m22_flwr.experiment.settings.sources import read_value

#: The name of the app's own settings, beside those of the qualities and the codecs.
AS_WRITTEN = "as-written"


def is_codec(setting: str) -> bool:
    return setting not in (AS_WRITTEN, *QUALITIES)


def named_codec(text: str, file: str | None) -> Choice:
    """Return the codec, which may be from the user's `file`. Raises `SettingsError`."""
    if file:
        import_codec_file(file)
    name, _, knobs = text.partition(":")
    pairs = (knob.partition("=") for knob in knobs.split(",") if knob)
    given = {key.strip(): read_value(value.strip()) for key, _, value in pairs}
    try:
        choice = UPLINK.build(name, given, ())
    except SettingsError as error:
        raise SettingsError(f"--codec {text}: {error}") from None
    assert choice is not None
    return choice
