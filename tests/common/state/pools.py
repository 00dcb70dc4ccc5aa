"""A pool as its site has stored it."""


def pads_in(database):
    """By name."""
    rows = database.execute(
        "SELECT id, number - first_pad, pad FROM pad_keys JOIN pads"
        " ON number >= first_pad AND number < first_pad + pad_keys.pads"
    ).fetchall()
    assert len(rows) == database.execute("SELECT count(*) FROM pads").fetchone()[0]
    return {(key_id, index): pad for key_id, index, pad in rows}
