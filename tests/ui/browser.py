"""Opens a page in Debian's Chromium, which is kept off the network."""

import os
from contextlib import contextmanager

from tests.support import need_program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium_page(width=1440, height=900):
    """`page.faults` collects script errors and refusals by the security policy, and `page.asked` every address."""
    from playwright.sync_api import sync_playwright

    path = need_program("chromium")
    with sync_playwright() as playwright:
        # Chromium's sandbox does not start for root.
        browser = playwright.chromium.launch(executable_path=path, args=_OFFLINE, chromium_sandbox=os.geteuid() != 0)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(90_000)
        page.faults, page.asked = [], []
        page.on("pageerror", lambda error: page.faults.append(str(error)))
        page.on("console", lambda line: "Security Policy" in line.text and page.faults.append(line.text))
        page.on("request", lambda request: page.asked.append(request.url))
        yield page
        browser.close()
