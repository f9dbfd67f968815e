"""MQTT topic names and filters."""

MAX_TOPIC_BYTES = 256


def is_filter(text: str) -> bool:
    *levels, last = text.split("/")
    return (
        0 < len(text.encode(errors="replace")) <= MAX_TOPIC_BYTES
        and text.isprintable()
        and all(level == "+" or not has_wildcard(level) for level in levels)
        and (last in ("+", "#") or not has_wildcard(last))
    )


def is_topic(text: str) -> bool:
    return not has_wildcard(text) and not text.startswith("$") and is_filter(text)


def has_wildcard(text: str) -> bool:
    return "+" in text or "#" in text


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both filters. A topic is a filter that matches only itself."""
    ones, others = first.split("/"), second.split("/")
    for one, other in zip(ones, others, strict=False):
        if "#" in (one, other):
            return True
        if one != other and "+" not in (one, other):
            return False
    return ones[len(others) :] + others[len(ones) :] in ([], ["#"])


def near(topic: str) -> list[str]:
    """Filters for the usual slips: one level that is wrong, or one too many or too few."""
    levels = topic.split("/")
    wrong = ([*levels[:n], "+", *levels[n + 1 :]] for n in range(len(levels)))
    slips = (*wrong, ["+", *levels], [*levels, "+"], levels[1:], levels[:-1])
    return [text for slip in slips if is_filter(text := "/".join(slip)) and text == text.strip()]
