#include "Arduino_HTS221.h"

HTS221Class HTS;
