// Validates the macros of lock_secret.h, and defines LOCK_SECRET from them. Include it once, after that file.
#pragma once

#include "BlueLock.h"

// C++98 has no static_assert. Instead, an array of negative size fails the build, and its name serves as the message.
#if defined(LOCK_SECRET_FORMAT) && LOCK_SECRET_FORMAT != 1
#error "lock_secret.h has a newer format. Update the BlueLock library."
#elif defined(LOCK_KEY) && defined(LOCK_PASSWORD)
#error "lock_secret.h must define either LOCK_KEY or LOCK_PASSWORD, not both."
#elif defined(LOCK_KEY)
typedef char LOCK_KEY_must_be_64_hex_digits[sizeof(LOCK_KEY) - 1 == 2 * bluelock::KEY_BYTES ? 1 : -1];
const bluelock::Secret LOCK_SECRET = {bluelock::Secret::HexKey, LOCK_KEY, sizeof(LOCK_KEY) - 1};
#elif defined(LOCK_PASSWORD)
typedef char LOCK_PASSWORD_must_have_1_to_128_bytes[sizeof(LOCK_PASSWORD) - 2 < bluelock::MAX_MESSAGE_BYTES ? 1 : -1];
const bluelock::Secret LOCK_SECRET = {bluelock::Secret::Password, LOCK_PASSWORD, sizeof(LOCK_PASSWORD) - 1};
#else
#error "This lock has no secret. Run `blueproxy lock keygen` in the sketch's directory to create lock_secret.h."
#endif
