"""The files of trackers, spreadsheets and pandas, each of which is turned into a `cells.Table`."""
