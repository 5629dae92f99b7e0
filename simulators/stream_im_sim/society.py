"""Who lives where, and who is friends with whom on the first day.

Players live in towns of a few dozen. Each wants a number of friends, drawn from a heavy tail, and finds most of them
in town; the wishes are then paired at random (a configuration model). A pair is one int64: see `pack`.
"""

import numpy as np

FRIENDS_MAX = 1000
TOWN_SIZE = 60  # on average
LOCAL_SHARE = 0.88  # of a player's friends, as far as the town has room
PLAYERS_MAX = 2**27  # a wish is sorted as one int64 of town, random bits and player

_TAIL = 2.2  # the exponent of the Lomax law of friend counts


def pack(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distinct pairs among (a, b), without self-loops, as ascending numbers."""
    low, high = np.minimum(a, b).astype(np.int64), np.maximum(a, b)
    pairs = np.sort((low << 32 | high)[low != high])
    return pairs[np.diff(pairs, prepend=-1) != 0]


def unpack(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two players of each pair (int32)."""
    return (pairs >> 32).astype(np.int32), pairs.astype(np.int32)


def draw_towns(players: int, rng: np.random.Generator) -> np.ndarray:
    """Each player's town. A player's number says nothing about it, so arrays by player have no lucky locality."""
    sizes = rng.lognormal(0, 0.4, max(1, players // TOWN_SIZE))
    counts = rng.multinomial(players, sizes / sizes.sum())
    return rng.permutation(np.repeat(np.arange(len(sizes), dtype=np.int32), counts))


def found_friendships(town: np.ndarray, friends: float, rng: np.random.Generator) -> np.ndarray:
    """Packed pairs: a little under `friends` for each player, since a pair that is drawn twice counts once."""
    players = len(town)
    drawn = (2 + rng.pareto(_TAIL, players) * (friends - 2) * (_TAIL - 1)).round()
    wanted = np.minimum(drawn * min(1, friends / drawn.mean()), min(FRIENDS_MAX, players // 2)).astype(np.int64)
    local = np.minimum(rng.binomial(wanted, LOCAL_SHARE), np.bincount(town)[town] * 2 // 3)
    everyone = np.arange(players)
    near = np.repeat(town.astype(np.int64) << 41 | everyone, local)
    far = np.repeat(everyone, wanted - local)
    ends = np.concatenate((_shuffled(near, 14, rng), _shuffled(far, 36, rng)))
    return pack(ends[0::2], ends[1::2])


def _shuffled(wishes: np.ndarray, bits: int, rng: np.random.Generator) -> np.ndarray:
    """The players of an even number of wishes, sorted by town and then by random bits. Neighbours become friends."""
    noise = rng.integers(0, 2**bits, len(wishes)) << 27
    return (np.sort(wishes | noise) % PLAYERS_MAX).astype(np.int32)[: len(wishes) // 2 * 2]
