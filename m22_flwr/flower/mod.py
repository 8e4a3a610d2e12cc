"""The node's side as a mod, for both of Flower's APIs."""

from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.app.message import make_message
from flwr.clientapp.typing import ClientAppCallable

from m22_flwr.flower import state, wire


def m22_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Compress this node's training replies as the server asks: `ClientApp(mods=[m22_mod])`.

    List it first, so that other mods see whole models. A message without M22's settings, such as
    any from a plain server, passes untouched.
    """
    settings, content = _take_settings(message.content)
    sent_key = wire.model_key(content)
    if settings is None or sent_key is None:
        return call_next(message, context)

    received = wire.views(wire.record_bytes(content.array_records[sent_key]))
    sender = state.open_sender(settings, received, context)
    if sender.start is not received:
        content[sent_key] = wire.to_record(sender.start)
    reply = call_next(make_message(message.metadata, content), context)

    if reply.has_error() or (key := wire.model_key(reply.content, sent_key)) is None:
        return reply
    trained = wire.views_if_numpy(wire.record_bytes(reply.content.array_records[key]))
    payload = sender.encode(trained)
    if payload is None:
        return reply
    state.store(sender.memory, context)
    content = RecordDict({**reply.content, key: wire.payload_record(payload)})
    return make_message(reply.metadata, content)


def _take_settings(content: RecordDict) -> tuple[object, RecordDict]:
    """M22's settings or None, and a copy of `content` as the wrapped strategy made it."""
    content = RecordDict(dict(content))
    for key, config in content.config_records.items():
        if wire.CONFIG_KEY in config:
            rest = {name: value for name, value in config.items() if name != wire.CONFIG_KEY}
            if key == wire.CONFIG_KEY:
                del content[key]
            else:
                content[key] = ConfigRecord(rest)
            return config[wire.CONFIG_KEY], content
    return None, content
