#pragma once

#include <stddef.h>
#include <stdint.h>

namespace bluelock {

const uint8_t KEY_BYTES = 32;
const uint8_t MAC_BYTES = 32;

void hmacSha256(const uint8_t key[KEY_BYTES], const uint8_t* message, size_t length, uint8_t mac[MAC_BYTES]);

/** Compares two byte arrays in a time that does not depend on where they differ. */
bool equalsInConstantTime(const uint8_t* a, const uint8_t* b, size_t length);

}  // namespace bluelock
