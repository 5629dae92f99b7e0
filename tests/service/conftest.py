import pytest

from tests.service.memory import Machine
from tests.service.processes import Deployment


@pytest.fixture
def machine(tmp_path):
    """Makes workers' cores on a cluster in memory. Those of one name share a state folder."""
    made = []

    def make(cluster, name="a", **options):
        made.append(Machine(cluster, tmp_path / name, **options))
        return made[-1].start()

    yield make
    for each in made:
        each.kill()


@pytest.fixture
def deploy(tmp_path):
    """Makes deployments on a real broker, and ends their workers afterwards."""
    made = []

    def make(kafka, toml, **options):
        made.append(Deployment(tmp_path / f"deployment-{len(made)}", kafka, toml, **options))
        return made[-1]

    yield make
    for each in made:
        each.close()
        for worker in each.workers:
            print(f"--- worker {worker.name}\n{worker.output}")
