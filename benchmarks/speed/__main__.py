from benchmarks.harness import chosen_results, markdown_row
from benchmarks.speed import fleet, hours_ahead, infrared, kernels, networks, reading, shadows, sky

print("| Name | Ours, s | Peer, s | Speed-up | Peer | Also |\n|---|---|---|---|---|---|")
for name, result in chosen_results(
    [infrared, kernels, sky, networks, hours_ahead, shadows, reading, fleet], "speed.json"
):
    main = [result.pop(key) for key in ("ours_s", "peer_s", "speedup", "peer")]
    print(markdown_row([f"`{name}`", *main, ", ".join(f"{k} {v:.3g}" for k, v in result.items())]), flush=True)
