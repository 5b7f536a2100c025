"""Headless Chromium, from this machine."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")
# Playwright itself turns off Chromium's background networking.
_FLAGS = ["--disable-gpu", "--disable-quic"]
MISSING = "no Chromium or Chrome on PATH; install one, or set CHROME_BIN"


def find_chromium():
    return os.environ.get("CHROME_BIN") or next(filter(None, map(shutil.which, _NAMES)), None)


@contextmanager
def launched():
    assert find_chromium(), MISSING
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        yield browser
        browser.close()
