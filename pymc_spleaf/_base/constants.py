"""Physical constants in this package's units, from astropy's nominal IAU and CODATA values."""

import numpy as np
from astropy import constants, units

GM_SUN, GM_EARTH = constants.GM_sun.si.value, constants.GM_earth.si.value  # m³/s²
AU, DAY = units.au.to("m"), units.day.to("s")
JUPITER_MASS = units.jupiterMass.to("earthMass")
SOLAR_RADIUS = units.solRad.to("earthRad")
# In g/cm³, of the nominal mass within the nominal equatorial radius.
EARTH_DENSITY = (units.earthMass / units.earthRad**3).to("g / cm3") / (4 * np.pi / 3)
SOLAR_DENSITY = (units.solMass / units.solRad**3).to("g / cm3") / (4 * np.pi / 3)
# (a/R)³ = KEPLER_DENSITY_FACTOR * density * period², for a density in g/cm³ and a period in days.
KEPLER_DENSITY_FACTOR = constants.G.cgs.value * DAY**2 / (3 * np.pi)
# Divided by a rotation period in days, it is the equator's speed in m/s.
SOLAR_CIRCUMFERENCE_M_PER_S_DAYS = 2 * np.pi * units.solRad.to("m") / DAY
EARTH_ORBITAL_SPEED = np.sqrt(GM_SUN / AU)  # m/s
