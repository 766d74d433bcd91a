from benchmarks.harness import chosen_results, markdown_row
from benchmarks.skill import (
    decisions,
    end_to_end,
    estimation,
    fine_tuning,
    hours_ahead,
    infrared,
    kernels,
    networks,
    nowcaster,
    plants,
    pretrained,
    sky,
)

MODULES = [
    infrared,
    kernels,
    sky,
    estimation,
    hours_ahead,
    nowcaster,
    fine_tuning,
    end_to_end,
    decisions,
    plants,
    pretrained,
    networks,
]

for _, tables in chosen_results(MODULES, "skill.json"):
    for title, headers, rows in tables:
        print(f"\n{title}\n", markdown_row(headers), "|---" * len(headers) + "|", *map(markdown_row, rows), sep="\n")
