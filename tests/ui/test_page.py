"""The page in Chromium, against a daemon and the simulator."""

import re
import signal

import pytest

from controller.daemon.client import ask
from tests.daemon.conftest import benches  # noqa: F401
from tests.report.recorded_runs import MARKUP, make_rig
from tests.support import wait_for

SPEED = ("--speed", 10)
DESK, PHONE = {"width": 1440, "height": 900}, {"width": 360, "height": 740}
# With a rim far above `trip`, the overflow filter lets full power trip the rig.
ROOMY_AND_LEARNING = {"[controller]\n": "[controller]\nlearn = true\n", "trip = 75": "rim = 200\ntrip = 75"}


def await_mode(page, mode):
    page.wait_for_selector(f'#mode:text-is("{mode}")')


def number(page, selector):
    text = page.inner_text(selector).replace("−", "-")
    return float("nan" if text == "–" else text)


def enter(page, label, text):
    page.get_by_label(label).fill(text)
    page.get_by_label(label).press("Enter")


def shows_no_number(page):
    values = page.locator(".value, #solve").all_inner_texts()
    return set(values) == {"–"} and page.is_visible("#trend .not-live") and page.is_disabled("[data-ask=auto]")


def advises_safe(page):
    text = page.inner_text("header")
    return "may still be running" in page.inner_text("#danger") and "wdpc safe" in text and "wdpc run" not in text


def test_an_operator_sets_trips_resets_and_stops_the_rig(tmp_path, start, serve, page):
    config, _ = make_rig(tmp_path / "Bench 2", changes=ROOMY_AND_LEARNING)
    server = serve(config)
    page.goto(server.address)
    await_mode(page, "no daemon")
    page.wait_for_selector("#trend .note:has-text('no run has been recorded')")
    assert server.token not in page.url
    page.reload()  # The tab must keep the token.

    start("sim", config.path, *SPEED)
    daemon = start("run", config.path, *SPEED)
    await_mode(page, "auto")
    enter(page, "New setpoint of level", "75")
    page.wait_for_selector("#answer.refused:has-text('at or above trip')")
    enter(page, "New setpoint of level", "1,000")
    page.wait_for_selector("#answer.refused:has-text('not a number')")
    enter(page, "New setpoint of level", "73")
    page.wait_for_selector("#answer.refused:has-text('above max')")
    page.wait_for_selector(".remark:has-text('above max')")
    enter(page, "New setpoint of level", "40,5")
    wait_for(lambda: abs(number(page, ".sensor .value") - 40.5) < 0.5, "the level to follow")
    page.wait_for_selector("#events :text('accepted: set level 40.5')")
    page.wait_for_selector("#trend .legendtext:text-is('plan')")
    page.wait_for_selector("#weights .note:has-text('Half of the weight')")
    page.wait_for_selector("#learning:has-text('samples learnt')")
    assert (page.inner_text("#name"), page.title()) == ("Bench 2", "auto · Bench 2")
    page.click("button:text('Back to schedule')")
    page.wait_for_selector(".override", state="hidden")

    page.click("[data-ask=manual]")
    page.wait_for_selector(".actuator :text('the controller would write')")
    page.wait_for_selector("#trend .legendtext:text-is('plan')", state="detached")
    enter(page, "New value of pump", "22")
    await_mode(page, "tripped")
    assert "75" in page.inner_text("#reason")
    page.wait_for_selector("#events :text('outside its recorded data')")
    wait_for(lambda: number(page, ".sensor .value") < 50, "the tank to drain")
    page.wait_for_selector("#trip-now:has-text('would be accepted')")
    assert float(re.match(r".*level \D*(\S+) cm", page.inner_text("#trip-now"))[1]) < 75
    page.click("#reset")
    await_mode(page, "manual")
    page.click("[data-ask=auto]")
    await_mode(page, "auto")

    page.reload()
    await_mode(page, "auto")
    page.keyboard.press("Tab")  # Stop is the first control that the keyboard reaches.
    page.keyboard.press("Enter")
    await_mode(page, "off")
    assert ask(config.state_dir, {"do": "status"})["actuators"] == {"pump": 0}

    daemon.send_signal(signal.SIGSTOP)
    await_mode(page, "no answer")
    assert shows_no_number(page)
    assert advises_safe(page)
    daemon.kill()
    await_mode(page, "no daemon")
    assert shows_no_number(page)
    page.click("#stop")
    page.wait_for_selector("#answer.refused:has-text('no daemon')")
    assert advises_safe(page)
    assert page.faults == []
    assert all(url.startswith(server.root) for url in page.asked)


def test_a_phone_shows_a_held_back_pump_a_rejected_reading_and_a_pump_that_may_run(benches, serve, page):  # noqa: F811
    bench = benches("sustained = 5\n").plug()
    bench.pumping(*SPEED)
    # A plan keeps within the rating by itself, so it takes an operator to ask for more.
    assert bench.wdpc("mode", "manual").returncode == bench.wdpc("set", "pump", 9).returncode == 0
    page.set_viewport_size(PHONE)
    page.goto(serve(bench.config).address)
    page.click("#spans button >> nth=1")
    page.wait_for_selector(".actuator .beside:text('held back')")
    bench.device.forced, bench.device.refusing = -7.0, True
    page.locator("#events").scroll_into_view_if_needed()
    page.wait_for_selector("#danger:has-text('may still be running')")
    assert 0 <= page.locator("#danger").bounding_box()["y"] < 100
    page.wait_for_selector("#trip-now:has-text('level reads -7 cm (rejected). A reset would be refused')")
    for name in ("held back", "rejected", "tripped"):
        page.wait_for_selector(f"#trend .legendtext:text-is('{name}')")
    edges = "[...document.querySelectorAll('#trend .legendtext')].map((each) => each.getBoundingClientRect().right)"
    assert max(page.evaluate(edges)) <= page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.faults == []


def test_stop_gives_the_devices_answer_within_a_long_cycle_and_with_a_broken_file(benches, serve, page):  # noqa: F811
    bench = benches().plug()
    bench.daemon("--speed", 0.001)
    bench.wait(lambda status: status["cycle"])
    bench.path.write_text("[sensors")
    page.goto(serve(bench.config).address)
    page.wait_for_selector(f"#warnings :text('{bench.path} has changed')")
    bench.device.refusing = True
    page.click("#stop")
    page.wait_for_selector("#answer.refused:has-text('may still be running')")
    page.wait_for_selector("#danger:has-text('may still be running')")
    bench.device.refusing = False
    await_mode(page, "off")
    page.click("#stop")
    page.wait_for_selector("#answer:has-text('Stop: the device has')")
    assert (bench.status()["cycle"], bench.writes[-1], page.inner_text("#danger")) == (1, 0, "")


def test_waiting_and_collecting_have_their_own_headlines(benches, start, serve, page):  # noqa: F811
    bench = benches()
    daemon = bench.daemon(*SPEED)
    page.goto(serve(bench.config).address)
    await_mode(page, "waiting")
    page.wait_for_selector("#reason:has-text('the mode will be auto')")
    daemon.terminate()
    daemon.wait(60)
    bench.plug().path.with_name("data.csv").unlink()
    start("collect", bench.path, "--speed", 2)
    await_mode(page, "collect")
    assert page.is_disabled("[data-ask=auto]")
    page.click("#stop")
    page.wait_for_selector("#answer:has-text('the safe values')")
    assert "not confirmed" not in page.inner_text("#answer")
    assert bench.writes[-1] == 0


@pytest.mark.parametrize("size", [DESK, PHONE])
def test_a_trip_moves_no_field_and_its_cause_outlives_a_restart(benches, serve, page, size):  # noqa: F811
    bench = benches().plug()
    daemon = bench.pumping(*SPEED)
    page.set_viewport_size(size)
    page.goto(serve(bench.config).address)
    await_mode(page, "auto")
    enter(page, "New setpoint of level", "21")
    page.wait_for_selector(".override")
    places = "[...document.querySelectorAll('input, #stop, .choices')].map((each) => each.getBoundingClientRect())"
    before = page.evaluate(places)
    bench.device.forced = -7.0
    await_mode(page, "tripped")
    page.wait_for_selector("#warnings .warning")
    assert page.evaluate(places) == before

    daemon.terminate()
    daemon.wait(60)
    bench.device.forced = None
    bench.daemon(*SPEED)
    page.wait_for_selector("#trend .note:has-text('What led to the trip, in run 1')")
    page.wait_for_selector("#trend .legendtext:text-is('rejected')")
    page.wait_for_selector("#events :text('accepted: set level 21')")
    page.wait_for_selector("#trip-now:has-text('would be accepted')")
    page.click("#reset")
    page.wait_for_selector("#trend .note:empty", state="attached")
    assert page.faults == []


@pytest.mark.sweep(0)
def test_a_tablet_copes_with_odd_names_a_lost_connection_and_no_token(tmp_path, start, serve, page):
    name = "<b>it's</b>"
    changes = {"[sensors.level1]": f'[sensors."{name}"]', 'unit = "cm"': f"unit = '{MARKUP}'"}
    config, _ = make_rig(tmp_path, "rigs/quadruple-tank.toml", changes)
    start("sim", config.path, *SPEED)
    start("run", config.path, *SPEED)
    server = serve(config)
    page.set_viewport_size({"width": 768, "height": 700})
    page.goto(server.root)
    await_mode(page, "auto")
    page.wait_for_selector("#warnings :text('View only')")
    page.click("#stop")
    page.wait_for_selector("#answer.refused:has-text('token')")
    assert ask(config.state_dir, {"do": "status"})["asked"] == "auto"

    page.wait_for_selector("#trend .annotation-text")
    page.wait_for_selector("#weights .annotation-text")
    assert page.locator("h3").all_inner_texts() == [name, "level2", "pump1", "pump2"]
    assert f"{name} ({MARKUP})" in page.locator("#trend .annotation-text").all_text_contents()
    assert page.locator("img, a, h3 b").count() == 0
    assert page.evaluate("window.ran") is None
    assert page.evaluate("document.documentElement.scrollWidth") <= 768
    page.locator("#events").scroll_into_view_if_needed()
    assert page.evaluate("scrollY") > 0
    assert 0 <= page.locator("#stop").bounding_box()["y"] < 200

    server.process.send_signal(signal.SIGSTOP)
    await_mode(page, "no connection")
    assert shows_no_number(page)
    server.process.kill()
    server.process.wait()
    # Only the part of the address after "#" differs, so the browser does not load the page again.
    page.goto(serve(config, server.port).address)
    page.click("[data-ask=manual]")
    await_mode(page, "manual")
    assert page.faults == []
