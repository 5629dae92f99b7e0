import subprocess


def promtool_faults(metrics):
    """What `promtool check metrics` holds against a page of metrics."""
    done = subprocess.run(["promtool", "check", "metrics"], input=metrics, capture_output=True)
    return f"exit {done.returncode}: {done.stderr.decode()}" if done.returncode else ""
