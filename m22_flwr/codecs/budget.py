"""The search for the setting at which a body fills its budget."""

from collections.abc import Callable

from m22_flwr.bitstream.container import Body

# A body that leaves no more than this share unused is taken at once. Tries aim at the middle.
_SLACK = 0.02
_GUIDED_TRIES, _MOST_TRIES = 5, 40


def fill_budget(
    whole: int,
    spent: int,
    attempt: Callable[[int], Body],
    predict: Callable[[float], int],
    most: int,
) -> Body:
    """The fullest body within `whole` − `spent` bytes, among the settings from 0 to `most`.

    Bodies grow with the setting, roughly, and the one at 0 always fits. `predict` guesses the
    setting for a size. The first real size corrects its guess, and later ones are interpolated.
    Should they keep missing, the search halves its bracket, so a poor guess costs only time.
    """
    budget, slack = whole - spent, _SLACK * whole
    fits, too_large, best, aim = 0, most + 1, None, max(budget - 0.45 * slack, 1)
    tried: list[tuple[int, int]] = []
    while too_large - fits > 1 and len(tried) < _MOST_TRIES:
        if len(tried) < 2:
            setting = predict(aim * aim / max(tried[0][1], 1) if tried else aim)
        elif len(tried) < _GUIDED_TRIES and tried[-1][1] != tried[-2][1]:
            (before, its_size), (last, size) = tried[-2:]
            setting = round(last + (aim - size) * (last - before) / (size - its_size))
        else:
            setting = (fits + too_large) // 2
        setting = min(max(setting, fits + 1), too_large - 1)
        body = attempt(setting)
        tried.append((setting, body.size))
        if body.size > budget:
            too_large = setting
        elif body.size >= budget - slack or setting == most:
            return body
        else:
            fits = setting
            best = body if best is None or body.size >= best.size else best
    return best or attempt(0)
