"""A headless Chromium that reaches for nothing but the page that it is given."""

import shutil
from contextlib import contextmanager

import pytest

QUIET = "disable-gpu disable-quic disable-background-networking disable-component-update"


@contextmanager
def browser_page(**options):
    from playwright.sync_api import sync_playwright

    found = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (path := found or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        flags = [f"--{flag}" for flag in QUIET.split()]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        yield browser.new_page(**options)
        browser.close()
