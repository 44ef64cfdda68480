"""The thread in which a Redis list asks whether its server can evict."""

import threading


def wait_for_the_eviction_check():
    for thread in threading.enumerate():
        if thread.name == "cookiesession-info":
            thread.join(20)
