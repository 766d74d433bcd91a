# Fetches the forecasts, which sends each site's latitude and longitude. A key is read from OPEN_METEO_API_KEY.
service: open_meteo
url: null  # another server with the same API
refresh: null  # the age from which a run is fetched anew; 1h
