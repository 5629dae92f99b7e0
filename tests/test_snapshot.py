import json
from html.parser import HTMLParser

import pytest

from stream_im import InputError, Snapshot

ODD = "<img src=x onerror=alert(1)>"


def snapshot_of(rows, **fields):
    figures = {"estimate": 10.0, "lower": 9.0, "upper": 10.0, "ratio": 0.9, "confidence": 0.99, "rate": 1.0}
    sizes = {"nodes": 5, "edges": 4, "sets": 10, "seconds": 0.5, "digest": "9f2c"}
    run = {"problem": "im", "algorithm": "ramp", "stopped": "target", "guaranteed": True}
    return Snapshot(**figures | sizes | run | fields, seeds=rows)


def test_a_snapshot_survives_json_and_a_newer_schema_is_refused():
    snapshot = snapshot_of([{"node": "007", "round": 1}])
    assert Snapshot.from_json(snapshot.to_json()) == snapshot
    assert json.loads(snapshot.to_json()) == snapshot.to_dict()
    with pytest.raises(InputError, match="schema 2"):
        Snapshot.from_json('{"schema": 2}')
    with pytest.raises(InputError, match="not a snapshot"):
        Snapshot.from_json("[")


def test_data_frames_keep_ids_as_text_and_have_a_column_for_every_key():
    snapshot = snapshot_of([{"node": "007"}, {"src": "1", "dst": "2"}])
    assert snapshot.to_frame().rows() == [("007", None, None), (None, "1", "2")]
    assert snapshot.to_pandas()["node"][0] == "007"


def test_the_notebook_view_shows_users_text_as_text_and_stays_short():
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(snapshot_of([{ODD: ODD}] * 1000, warnings=[ODD], campaign=ODD, day="2026-03-01")._repr_html_())
    assert tags == {"div", "table", "tr", "th", "td", "p"}
    assert ODD in text
    assert "and 980 more rows" in text
