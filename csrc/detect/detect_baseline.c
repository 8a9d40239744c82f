#include "detect/routines.h"
