#include "transit/routines.h"
