_target_: solarnets.models.cloud_types.TypeForest
ceilometer: true  # false leaves its features out
relative: true  # adds four features that exposure does not change; false keeps the thesis's twelve
trees: 150
mtry: [2, 4, 8]  # features per split, to choose from
