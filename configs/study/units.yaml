name: units
