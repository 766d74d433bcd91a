_target_: solarnets.models.cloud_types.TypeForest
ceilometer: true  # false leaves its features out
trees: 150
mtry: [2, 4, 8]  # features per split, to choose from
