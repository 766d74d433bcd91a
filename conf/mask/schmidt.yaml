_target_: solarnets.clouds.schmidt.Schmidt
a: 0.6
b: 0.001
c: 220
threshold: 0.2
radius: 30  # pixels of a frame with 1,200 rows
search: false  # choose these five from the paper's ranges, where there are labels
