from benchmarks.harness import chosen_results, markdown_row
from benchmarks.skill import estimation, hours_ahead, infrared, kernels, nowcaster, plants, sky

for _, tables in chosen_results([infrared, kernels, sky, estimation, hours_ahead, nowcaster, plants], "skill.json"):
    for title, headers, rows in tables:
        print(f"\n{title}\n", markdown_row(headers), "|---" * len(headers) + "|", *map(markdown_row, rows), sep="\n")
