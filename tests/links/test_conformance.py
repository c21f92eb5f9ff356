"""Tests that every kind of driver keeps the promises of `drivers.base.Driver`, on which the daemon relies."""

import asyncio
import math

import pytest

from drivers.base import LinkError
from drivers.connection import Connection
from drivers.links import LINKS
from drivers.survey import take_survey
from tests.links.bench import AMPLE, BRIEF, Bench, in_loop, reconnect, values

COMMANDS = {"pump": 7.25, "valve": 40.0}
SAFE = {"pump": 0.0, "valve": 100.0}
pytestmark = pytest.mark.usefixtures("no_quiet_time")


@pytest.fixture(params=LINKS)
def bench(request, tmp_path):
    return Bench(request.param, tmp_path)


@in_loop
async def test_readings_are_scaled_and_keep_their_raw_value(bench):
    bench.device.levels = {"level": 12.5, "upper": 3.0}
    async with bench.direct() as driver:
        readings = await driver.read(AMPLE)
    assert [(name, one.value, one.raw, one.fault) for name, one in readings.items()] == [
        ("level", 12.5, 12.5, ""),
        ("upper", 3.0, 10.0, ""),
    ]


@in_loop
async def test_a_write_returns_what_the_device_holds(bench):
    async with bench.direct() as driver:
        held = await driver.write({"pump": 1 / 3, "valve": 40.0}, enable=True, timeout=AMPLE)
    assert held == pytest.approx({"pump": 1 / 3, "valve": 40.0}, abs=1e-4)
    assert held == pytest.approx(bench.device.commands, abs=1e-12)


@in_loop
async def test_rounding_stays_in_range(bench):
    async with bench.direct() as driver:  # the float32 nearest to 21.1 lies above it
        held = await driver.write({"pump": 21.1, "valve": 0.0}, enable=True, timeout=AMPLE)
    assert 21.099 < held["pump"] <= 21.1
    assert 21.099 < bench.device.commands["pump"] <= 21.1


@in_loop
async def test_an_unchanged_command_is_written_again(bench):
    async with bench.direct() as driver:
        for _ in range(3):
            await driver.write(SAFE, enable=False, timeout=AMPLE)
    assert bench.device.writes == [*SAFE.items()] * 3


@in_loop
async def test_a_survey_writes_nothing(bench):
    async with bench.served():
        survey = await take_survey(Connection(*bench.config.wirings[0]), 20, 0, AMPLE)
    assert [reading.value for reading in survey.readings["level"]] == [12.5] * 20
    assert (survey.reads.errors + survey.writes.errors, survey.findings.problems, bench.device.writes) == ([], [], [])


@in_loop
async def test_one_bad_sensor_does_not_hide_the_other(bench):
    bench.device.levels["level"] = math.nan
    async with bench.direct() as driver:
        readings = await driver.read(AMPLE)
    assert math.isnan(readings["level"].value)
    assert readings["level"].fault
    assert readings["upper"].value == 12.5


@in_loop
async def test_one_refused_write_does_not_stop_the_other(bench):
    bench.device.refused = {"pump"}
    async with bench.direct() as driver:
        with pytest.raises(LinkError, match="pump"):
            await driver.write(COMMANDS, enable=True, timeout=AMPLE)
        assert driver.connected
    assert bench.device.commands == {"pump": 0.0, "valve": 40.0}


@in_loop
async def test_an_absent_device_is_named_and_every_call_fails_cleanly(bench):
    driver = bench.driver()
    with pytest.raises(LinkError) as failure:
        await driver.connect(AMPLE)
    assert bench.config.link.address(bench.config.folder) in str(failure.value)
    assert not driver.connected
    with pytest.raises(LinkError):
        await driver.read(BRIEF)
    with pytest.raises(LinkError):
        await driver.write(SAFE, enable=False, timeout=BRIEF)
    await driver.close()
    await driver.close()


@in_loop
async def test_writes_still_succeed_during_three_unanswered_reads(bench):
    async with bench.direct() as driver:
        bench.device.silent = True
        for _ in range(3):
            with pytest.raises(LinkError):
                await driver.read(BRIEF)
            assert await driver.write(COMMANDS, enable=True, timeout=AMPLE) == COMMANDS
        bench.device.silent, bench.device.levels["level"] = False, 20.0
        assert (await values(driver))["level"] == 20.0


@pytest.mark.parametrize("cycles", [1, 3])
@pytest.mark.parametrize("with_writes", [False, True])
@in_loop
async def test_a_late_reply_is_never_a_later_cycles_reading(bench, cycles, with_writes):
    async with bench.relayed() as driver:
        bench.relay.holding = True
        for _ in range(cycles):
            with pytest.raises(LinkError):
                await driver.read(BRIEF)
            if with_writes:
                with pytest.raises(LinkError):
                    await driver.write(COMMANDS, enable=True, timeout=BRIEF)
        bench.relay.holding = False
        await reconnect(driver)
        for level in (20.0, 21.0, 22.0):
            bench.device.levels["level"] = level
            assert (await values(driver))["level"] == level
        assert await driver.write(SAFE, enable=False, timeout=AMPLE) == bench.device.commands == SAFE


@in_loop
async def test_a_cancelled_read_leaves_no_reply_for_the_next(bench):
    async with bench.relayed() as driver:
        bench.relay.holding = True
        call = asyncio.create_task(driver.read(AMPLE))
        while not bench.relay.held:
            await asyncio.sleep(0.005)
        call.cancel()
        await asyncio.wait([call])
        bench.relay.holding, bench.device.levels["level"] = False, 20.0
        assert (await values(driver))["level"] == 20.0


@in_loop
async def test_the_link_comes_back_with_the_device(bench):
    async with bench.direct() as driver:
        for level in (20.0, 30.0):
            bench.device.absent = True
            async with asyncio.timeout(60):
                while driver.connected:
                    with pytest.raises(LinkError):
                        await driver.read(BRIEF)
            bench.device.absent, bench.device.levels["level"] = False, level
            await reconnect(driver)
            assert await driver.write(SAFE, enable=False, timeout=AMPLE) == SAFE
            assert (await values(driver))["level"] == level


@in_loop
async def test_connecting_again_drops_the_old_connection(bench):
    async with bench.direct() as driver:
        await driver.connect(AMPLE)
        assert (await values(driver))["level"] == 12.5
    assert not driver.connected
    assert bench.device.writes == []
