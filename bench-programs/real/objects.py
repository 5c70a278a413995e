"""Builds, serialises, indexes and drops many small records."""

import json
import random


def record(rng: random.Random, number: int) -> dict[str, object]:
    tags = [f"tag{rng.randrange(500)}" for _ in range(rng.randrange(1, 6))]
    return {"id": number, "name": f"user-{number}" * rng.randrange(1, 4), "tags": tags}


def main() -> None:
    rng = random.Random(1)
    total = 0
    for _ in range(2):
        text = json.dumps([record(rng, number) for number in range(40_000)])
        for _ in range(3):
            index: dict[str, list[tuple[str, int]]] = {}
            for row in json.loads(text):
                for tag in row["tags"]:
                    index.setdefault(tag, []).append((row["name"].upper(), row["id"]))
            total += sum(len(sorted(rows)) for rows in index.values())
    print(total)


main()
