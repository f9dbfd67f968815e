"""Meters' messages in the layouts that their makers document. Most say that 5 kW is exported."""

import struct

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from lowtide_aggregator.control.reading import Reading

WATTS, AMPS = [-1700, -1700, -1600], [7, 7, 6]
EXPORT = Reading(-5000, (-7, -7, -6))
KEY = "0F" * 16


def crc16(data, polynomial, crc):
    for byte in data:
        for bit in range(8):
            crc = crc >> 1 ^ polynomial * ((crc ^ byte >> bit) & 1)
    return crc


def encrypted(data):
    """DLMS general ciphering, with a tag of 12 bytes."""
    title, counter = b"TSTmeter", b"\0\0\0\1"
    sealed = AESGCM(bytes.fromhex(KEY)).encrypt(title + counter, data, b"\x30" + bytes(16))[:-4]
    return (
        b"\xdb\x08" + title + b"\x82" + (len(sealed) + 5).to_bytes(2) + b"\x30" + counter + sealed
    )


def tasmota(power, current=None):
    energy = {"TotalStartTime": "2025-01-01T00:00:00", "Total": 6.294, "Today": 0.954}
    energy |= {"Power": power} | ({} if current is None else {"Current": current})
    return {"Time": "2025-01-06T18:00:00", "ENERGY": energy}


SHELLY_STATUS = {
    "id": 0,
    "n_current": None,
    "total_act_power": -5000,
    **{f"{phase}_act_power": watts for phase, watts in zip("abc", WATTS, strict=True)},
    **{f"{phase}_current": amps for phase, amps in zip("abc", AMPS, strict=True)},
}


def shelly_burst(watts=WATTS, amps=AMPS):
    return [
        (f"shellies/m/emeter/{phase}/{name}", values[phase])
        for phase in range(len(watts))
        for name, values in (("power", watts), ("current", amps), ("voltage", [230] * 3))
        if values
    ]


def homewizard(version):
    """A P1 Meter on a three-phase meter."""
    values = {"power_w": -5000}
    for phase, watts, amps in zip((1, 2, 3), WATTS, AMPS, strict=True):
        values |= {f"power_l{phase}_w": watts, f"current_l{phase}_a": -amps}
    if version == 1:
        return {"smr_version": 50} | {f"active_{key}": value for key, value in values.items()}
    return {"protocol_version": 50, "timestamp": "2025-01-06T18:00:00", "current_a": 20} | values


P1_TOTAL = {1: "00.000*kW", 2: "05.000*kW"}
P1_PHASES = {
    **{21: "00.000*kW", 22: "01.700*kW", 31: "007*A"},
    **{41: "00.000*kW", 42: "01.700*kW", 51: "007*A"},
    **{61: "00.000*kW", 62: "01.600*kW", 71: "006*A"},
}


def telegram(values, checksum=True):
    lines = [f"1-0:{code}.7.0({value})" for code, value in values.items()]
    body = "\r\n".join(["/TST5\\2meter", "", "0-0:1.0.0(000000000000W)", *lines, "!"]).encode()
    return body + (b"%04X" % crc16(body, 0xA001, 0) if checksum else b"") + b"\r\n"


def words(layout, *values):
    data = struct.pack(">" + layout, *values)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def sdm630(total_w=-5000):
    return {0: words("9f", 231, 232, 233, *AMPS, *WATTS), 0x34: words("f", total_w)}


def sunspec_meter(model=203, total_w=-5000, watts=WATTS, amps=AMPS, watts_scale=1):
    """One model's registers. None is a value that the device does not implement."""
    if model > 210:
        values = [sum(amps), *amps, *[230] * 8, 50, total_w, *watts]
        body = words("17f", *(float("nan") if each is None else each for each in values))
        return [model, 124, *body, *[0] * 90]
    powers = [-0x8000 if each is None else each // 10 for each in (total_w, *watts)]
    currents = [100 * each for each in (sum(amps), *amps)]
    body = words("21h", *currents, -2, *[2300] * 8, -1, 5000, -2, *powers, watts_scale)
    return [model, 105, *body, *[0] * 84]


def sunspec(*meters, base=40000):
    """An inverter, with each meter after a common model of its own."""
    common = [1, 65, *[0] * 65]
    chain = [*common, 103, 50, *[0] * 50, *(word for each in meters for word in common + each)]
    return {base: [*words("4s", b"SunS"), *chain, 0xFFFF, 0]}


_TIME = bytes.fromhex("0C07E9010601120000FF800000")


def hdlc(message, header="2B2113"):
    def sealed(data):
        return data + (crc16(data, 0x8408, 0xFFFF) ^ 0xFFFF).to_bytes(2, "little")

    addresses = bytes.fromhex(header)
    length = 2 + len(addresses) + 2 + 3 + len(message) + 2
    start = sealed((0xA000 | length).to_bytes(2) + addresses)
    return b"\x7e" + sealed(start + b"\xe6\xe7\x00" + message) + b"\x7e"


def _list(tag, items):
    return bytes([tag, len(items)]) + b"".join(items)


def _text(tag, text):
    return bytes([tag, len(text)]) + text


def _u32(value):
    return struct.pack(">BI", 6, round(value))


def _obis(channel, number):
    return bytes([9, 6, 1, channel, number, 7, 0, 255])


def _both_ways(watts):
    return max(watts, 0), max(-watts, 0)


def aidon(total_w=-5000, amps=AMPS):
    """List 2, which states each scale and leaves out a current of None. List 1 without amps."""

    def register(number, value, exponent, unit):
        return _list(
            2, [_obis(0, number), value, struct.pack(">3Bb2B", 2, 2, 15, exponent, 22, unit)]
        )

    items = [register(n, _u32(w), 0, 27) for n, w in enumerate(_both_ways(total_w), 1)]
    version = _list(2, [bytes.fromhex("09060101000281FF"), _text(10, b"AIDON_V0001")])
    currents = [
        register(number, struct.pack(">Bh", 16, round(10 * each)), -1, 33)
        for number, each in zip((31, 51, 71), amps, strict=False)
        if each is not None
    ]
    items = [version, *items, *currents] if amps else items[:1]
    return hdlc(b"\x0f\x40\0\0\0\0" + _list(1, items), "41088313")


def kaifa(total_w=-5000, amps=AMPS):
    """List 2, whose values are known only by their places."""
    texts = [_text(9, each) for each in (b"KFM_001", b"6970631400000000", b"MA304H4")]
    counts = [*_both_ways(total_w), 0, 126, *(1000 * each for each in amps), *[2300] * len(amps)]
    return hdlc(b"\x0f\x40\0\0\0\x09" + _TIME + _list(2, [*texts, *map(_u32, counts)]), "01020110")


def kamstrup(total_w=-5000, amps=AMPS, watts=(), seal=lambda message: message):
    """The Norwegian list, or with `watts` the Danish one."""
    values = dict(enumerate(_both_ways(total_w), 1))
    values |= {number: 100 * each for number, each in zip((31, 51, 71), amps, strict=False)}
    for number, each in zip((21, 41, 61), watts, strict=False):
        values |= dict(enumerate(_both_ways(each), number))
    pairs = [part for number, each in values.items() for part in (_obis(1, number), _u32(each))]
    return hdlc(seal(b"\x0f\0\0\0\0" + _TIME + _list(2, [_text(10, b"Kamstrup_V0001"), *pairs])))
