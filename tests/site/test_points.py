"""Points and links in the site file."""

import pytest

from support import sites
from voltvar.site.load import load_site
from voltvar.site.wiring import points_of

HEAD = sites.NORTH.read_text().partition("    measurements:")[0]
TEXT = (
    HEAD
    + """\
    points:
      voltage: {link: gateway, unit_id: 1, table: input, address: 1, unit: V}
      current: {link: rtu, index: 1}
      position: {link: bay, ioa: 200}
      raise: {link: gateway, table: coil, address: 0}
      lower: {link: gateway, table: coil, address: 1}
links:
  gateway: {protocol: modbus, host: 127.0.0.1, port: 502}
  rtu: {protocol: dnp3, host: 127.0.0.1, port: 20000, master: 1, outstation: 10}
  bay: {protocol: iec104, host: 127.0.0.1, port: 2404, common_address: 1}
"""
)


def test_a_device_may_have_points_on_any_mix_of_links(tmp_path):
    (tmp_path / "site.yaml").write_text(TEXT)
    site = load_site(tmp_path / "site.yaml")
    points = points_of(site, site.tap_changers[0])
    assert {point.link.protocol for point in points.values()} == {"modbus", "dnp3", "iec104"}
    assert points["voltage"].from_raw(13800) == pytest.approx(13.8)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("      current:", "      curent:", "did you mean current"),
        ("{link: rtu, index: 1}", "{link: rtu2, index: 1}", "there is no link rtu2"),
        ("{link: rtu, index: 1}", "{link: bay, index: 1}", "bay speaks iec104"),
        ("{link: rtu, index: 1}", "{link: rtu}", "say where it is"),
        ("{link: rtu, index: 1}", "{link: rtu, index: 1, unit: V}", "one of A, kA"),
        ("{link: rtu, index: 1}", "{link: rtu, index: 1, scael: 2}", "did you mean scale"),
        ("unit: V}", "unit: 3}", "its unit_id"),
        ("unit: V}", "unit: V, pulse_s: 1}", "takes no pulse_s"),
        ("table: coil, address: 1}", "table: input, address: 1}", "coil or holding"),
        ("table: coil, address: 1}", "table: coil, address: 1, function: 6}", "function 5 or 15"),
        ("lower: {link: gateway, table: coil, address: 1}", "lower: {topic: a}", "by MQTT"),
        ("lower: {link: gateway, table: coil, address: 1}", "lower: {link: gateway, table: coil, address: 0}",
         "the same point"),
        ("{protocol: modbus,", "{protocol: modbsu,", "give a protocol"),
        ("port: 502}", "port: 502, serial: {port: COM1}}", "takes no host or port"),
    ],
)  # fmt: skip
def test_a_mistake_is_given_with_its_line(cli, tmp_path, old, new, cause):
    text = TEXT.replace(old, new)
    (tmp_path / "site.yaml").write_text(text)
    line = text[: text.index(new)].count("\n") + 1
    checked = cli("check", tmp_path / "site.yaml")
    assert checked.status == 2 and f"line {line}," in checked.err and cause in checked.err


@pytest.mark.parametrize(
    ("gone", "cause"),
    [("voltage", "needs measurements"), ("position", "a position"), ("lower", "both pulses")],
)
def test_a_device_without_a_point_that_it_needs_is_a_mistake(cli, tmp_path, gone, cause):
    (tmp_path / "site.yaml").write_text(TEXT.replace(f"      {gone}:", "#"))
    assert cause in cli("check", tmp_path / "site.yaml").err
