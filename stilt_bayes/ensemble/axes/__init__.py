"""Where an output's values lie: times, dates, calendars and periods; places and their areas."""
