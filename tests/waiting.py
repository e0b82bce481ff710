"""Wait for another thread or process, but never for ever."""

import time


def wait_until(condition, seconds=300, interval=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(interval)
