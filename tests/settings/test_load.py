import pytest

from stream_im.errors import InputError
from stream_im.settings.load import load_settings

TEXT = """
[worker]
state_dir = "état"

[graphs.game]
probability = 1

[campaigns.daily-recall]
problem = "capacity"
aps = "lists/../aps.txt"
members_max = 2e6
daily_at = 04:30:00

[campaigns.spend]
problem = "lattice"
budget = 5
strategies = "personal"
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, encoding="utf-8", **environment):
        (tmp_path / "s.toml").write_text(text, encoding=encoding, newline="")
        return load_settings(tmp_path / "s.toml", environment)

    return load


def test_paths_are_relative_to_the_file_and_a_campaign_gets_the_only_graph(load, tmp_path):
    settings = load()
    recall = settings.campaigns["daily-recall"]
    assert (settings.worker.state_dir, recall.aps) == (str(tmp_path / "état"), str(tmp_path / "aps.txt"))
    assert (recall.graph, recall.members_max, recall.daily_at) == ("game", 2_000_000, "04:30")
    assert settings.campaigns["spend"].strategies == "personal"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_gives_the_same_settings(load, encoding):
    assert load(TEXT.replace("\n", "\r\n"), encoding) == load()


def test_variables_override_keys_and_take_the_keys_types(load):
    settings = load(
        STREAM_IM_KAFKA_TOPIC_PREFIX="007",
        STREAM_IM_KAFKA__PARTITIONS="3",
        STREAM_IM_GRAPHS_GAME_DIRECTED="False",
        STREAM_IM_GRAPHS_GAME_PROBABILITY="given",
        STREAM_IM_CAMPAIGNS_DAILY_RECALL_K="7",
        STREAM_IM_CAMPAIGNS_SPEND_BUDGET="tv=2,mail=0.5",
    )
    assert (settings.kafka.topic_prefix, settings.kafka.partitions) == ("007", 3)
    assert (settings.graphs["game"].directed, settings.graphs["game"].probability) == (False, "given")
    assert (settings.campaigns["daily-recall"].k, settings.campaigns["spend"].budget) == (7, {"tv": 2, "mail": 0.5})


def test_unrelated_variables_do_no_harm_but_a_slip_is_refused(load):
    others = ["DATA", "BROKER_URL", "WORKER_SERVICE_HOST", "WORKER_PORT_9464_TCP", "KAFKA_PORT", "CAMPAIGNS_OTHER_K"]
    assert load(**{f"STREAM_IM_{name}": "x" for name in others}) == load()
    with pytest.raises(InputError, match="Did you mean STREAM_IM_KAFKA_SASL_PASSWORD"):
        load(STREAM_IM_KAFKA_SASL_PASWORD="x")
    with pytest.raises(InputError, match=r"with STREAM_IM_KAFKA_PARTITIONS.*partitions must be a whole number"):
        load(STREAM_IM_KAFKA_PARTITIONS="many")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[graphs.g]\nwindw_days = 3", r"\[graphs.g\] 'windw_days' is not a known key. Did you mean 'window_days'"),
        ("[campaign.c]", "Did you mean 'campaigns'"),
        ("[graphs.g]\n[campaigns.c]\nrounds = 3", r"\[campaigns.c\] problem 'im' can't use 'rounds'"),
        ("[graphs.g]\n[campaigns.c]\nk = 0", "campaigns.c.k must be a whole number from 1, not 0"),
        ("[graphs.g]\n[campaigns.c]\nk = true", "must be a whole number"),
        ("[graphs.g]\n[campaigns.c]\nepsilon = inf", "must be a number from 1e-06 up to 100"),
        ("[graphs.g]\nprobability = 'weighted_cascade'", "Did you mean 'weighted-cascade'"),
        ("[graphs]\ndirected = true", r"\[graphs.NAME\]"),
        ("[[graphs]]\nname = 'g'", r"\[graphs.NAME\]"),
        ("kafka = 'localhost'", r"under the line \[kafka\]"),
        ("[campaigns.c]", "no graph"),
        ("[graphs.game]\n[campaigns.c]\ngraph = 'gmae'", "Did you mean 'game'"),
        ("[graphs.a]\n[graphs.b]\n[campaigns.c]", "which graph: a, b"),
        ("[graphs.g]\n[experiments.e]\ngraph = 'g'", "'arms' is missing"),
        (
            "[graphs.g]\n[experiments.e]\ngraph = 'g'\narms = {a = {share = 0.5, campaign = 'x'}, b = {share = 0.5}}",
            "no campaign 'x'",
        ),
        ("[graphs.g]\n[campaigns.Recall]\n[campaigns.recall]", "would share a topic or a folder"),
        ('[worker]\nstate_dir = "C:\\data"', "not valid TOML.*line 2"),
        ('[worker]\nstate_dir = "a\\u0000b"', "state_dir"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_the_cure(load, text, message):
    with pytest.raises(InputError, match=f"s.toml.*{message}"):
        load(text)


@pytest.mark.parametrize(
    "name", ["../up", "/etc", "..", ".", "a/b", "a\\\\b", "a b", "", "é", "a.", "-a", "a\\n", "x" * 101]
)
def test_a_name_cannot_lead_outside_a_folder_or_spoil_a_topic(load, name):
    with pytest.raises(InputError, match="can't be part of a topic's or a folder's name"):
        load(f'[graphs.g]\n[campaigns."{name}"]')


def test_a_secret_is_never_echoed(load):
    with pytest.raises(InputError, match="sasl_password must be text") as refusal:
        load("[kafka]\nsasl_password = 31415926")
    assert "31415926" not in str(refusal.value)


def test_a_missing_file_points_to_init(tmp_path):
    with pytest.raises(InputError, match="stream-im init"):
        load_settings(tmp_path / "none.toml")
