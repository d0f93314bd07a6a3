#include "BlueLock.h"

#include <string.h>

namespace bluelock {
namespace {

const uint8_t STX = 0x02, ETX = 0x03;
const uint32_t MESSAGE_IDLE_TIMEOUT_MS = 2000;
const uint32_t CHALLENGE_LIFETIME_MS = 10000;
const uint32_t LED_DURATION_MS = 5000;
const uint32_t MIN_LOCKOUT_MS = 5000;
const uint32_t MAX_LOCKOUT_MS = 300000;
/** The number of consecutive failures that starts the first lockout. */
const uint8_t LOCKOUT_FAILURE_COUNT = 3;
/** The lockout reaches MAX_LOCKOUT_MS at this count, so further failures are not stored. */
const uint8_t MAX_FAILURE_COUNT = 9;
const uint8_t MAX_LABEL_BYTES = 15;
const char DIGITS[] = "0123456789abcdef";

bool fromHex(const char* hex, uint8_t* bytes, uint8_t length, bool allowUpperCase) {
  for (uint8_t i = 0; i < length * 2; i++) {
    const bool shouldLowerCase = allowUpperCase && hex[i] >= 'A' && hex[i] <= 'F';
    const char digit = shouldLowerCase ? hex[i] - 'A' + 'a' : hex[i];
    const char* found = static_cast<const char*>(memchr(DIGITS, digit, 16));
    if (!found) return false;
    bytes[i / 2] = (i % 2 ? bytes[i / 2] << 4 : 0) | (found - DIGITS);
  }
  return true;
}

/** A reply that consists of a prefix and a token in hex. */
struct TokenLine {
  TokenLine(const char* prefix, const uint8_t* token) {
    char* end = strcpy(text, prefix) + strlen(prefix);
    for (uint8_t i = 0; i < TOKEN_BYTES; i++) {
      *end++ = DIGITS[token[i] >> 4];
      *end++ = DIGITS[token[i] & 15];
    }
    *end = 0;
  }
  char text[sizeof "Challenge " + TOKEN_BYTES * 2];
};

}  // namespace

Lock::Lock(Board& board, Storage& storage, const Secret& secret, uint32_t openDurationMs)
    : board_(board),
      journal_(storage),
      secret_(secret),
      openDurationMs_(openDurationMs),
      isSecretValid_(false),
      message_(),
      messageLength_(0),
      epoch_(0),
      epochChallengeCount_(0) {}

void Lock::begin() {
  isSecretValid_ = secret_.kind == Secret::Password
                       ? secret_.length > 0 && secret_.length <= MAX_MESSAGE_BYTES
                       : secret_.length == KEY_BYTES * 2 && fromHex(secret_.text, key_, KEY_BYTES, true);
  journal_.load();
  // The lock cannot measure how long it was powered off, so the full lockout restarts.
  startLockout();
  showStatus(255, 0, 0);
}

void Lock::poll() {
  closeIfExpired();
  const uint32_t now = board_.now();
  messageTimer_.checkExpired(now);
  challengeTimer_.checkExpired(now);
  lockoutTimer_.checkExpired(now);
  if (ledTimer_.checkExpired(now)) board_.setLed(0, 0, 0);
}

bool Lock::isIdle() const {
  return !messageTimer_.isRunning() && !challengeTimer_.isRunning() && !lockoutTimer_.isRunning() &&
         !openTimer_.isRunning() && !ledTimer_.isRunning();
}

void Lock::resetSession() {
  messageTimer_.stop();
  challengeTimer_.stop();
}

void Lock::receive(uint8_t byte) {
  poll();
  const bool isInMessage = messageTimer_.isRunning();
  if (byte == STX) {
    if (isInMessage) reportError();
    messageLength_ = 0;
  } else if (!isInMessage) {
    return;
  } else if (byte == ETX) {
    messageTimer_.stop();
    return handleMessage();
  } else if (messageLength_ <= MAX_MESSAGE_BYTES) {
    if (messageLength_ < MAX_MESSAGE_BYTES) message_[messageLength_] = byte;
    messageLength_++;
  }
  messageTimer_.start(board_.now(), MESSAGE_IDLE_TIMEOUT_MS);
}

void Lock::handleMessage() {
  // Every message invalidates the current challenge.
  const bool hasChallenge = challengeTimer_.isRunning();
  challengeTimer_.stop();
  const uint32_t lockoutMs = lockoutTimer_.getRemainingMs(board_.now());
  if (lockoutMs > 0) return reportLockout(lockoutMs);
  if (!isSecretValid_) return reportError();
  if (secret_.kind == Secret::HexKey) return handleKeyMessage(hasChallenge);

  if (!recordAttempt()) return reportError();
  const bool isMatch = equalsInConstantTime(reinterpret_cast<const uint8_t*>(secret_.text), message_, secret_.length);
  // `&` does not short-circuit, so the timing does not reveal which comparison failed.
  if (isMatch & (messageLength_ == secret_.length)) return acceptAttempt("OK");
  rejectAttempt();
}

void Lock::handleKeyMessage(bool hasChallenge) {
  if (parseToken('?', nonce_)) return issueChallenge();
  uint8_t answer[TOKEN_BYTES], token[TOKEN_BYTES];
  const bool isAnswer = parseToken('!', answer);
  // This is not counted as a failure: nothing is compared, so the client learns nothing.
  if (isAnswer && !hasChallenge) return board_.sendLine("Expired");
  if (!recordAttempt()) return reportError();
  if (!isAnswer) return rejectAttempt();
  computeToken("lock1 open", challenge_, nonce_, token);
  if (!equalsInConstantTime(token, answer, TOKEN_BYTES)) return rejectAttempt();
  computeToken("lock1 opened", challenge_, nonce_, token);
  acceptAttempt(TokenLine("OK ", token).text);
}

void Lock::issueChallenge() {
  uint8_t counters[TOKEN_BYTES] = {0}, entropy[TOKEN_BYTES] = {0};
  if (!board_.addEntropy(entropy)) return reportError();
  // The epoch is saved on first use instead of at boot, so that a reboot loop causes no wear.
  if (epochChallengeCount_ == 0) {
    if (!journal_.save(journal_.getFailureCount())) return reportError();
    epoch_ = journal_.getSequenceNumber();
  }
  epochChallengeCount_++;
  memcpy(counters, &epoch_, 4);
  memcpy(counters + 4, &epochChallengeCount_, 4);
  computeToken("lock1 challenge", counters, entropy, challenge_);
  challengeTimer_.start(board_.now(), CHALLENGE_LIFETIME_MS);
  board_.sendLine(TokenLine("Challenge ", challenge_).text);
}

// An attempt is stored as a failure before it is verified. Otherwise an attacker could avoid the lockout by cutting the
// power as soon as a rejection is detectable.
bool Lock::recordAttempt() {
  const uint8_t failureCount = journal_.getFailureCount();
  return failureCount >= MAX_FAILURE_COUNT || journal_.save(failureCount + 1);
}

void Lock::acceptAttempt(const char* reply) {
  // The result is ignored: if the save fails, the stored count stays too high, but the correct secret still opens.
  journal_.save(0);
  closeIfExpired();
  // Opening an open lock does not extend the open period.
  if (!openTimer_.isRunning()) {
    openTimer_.start(board_.now(), openDurationMs_);
    board_.energiseRelay(openDurationMs_);
  }
  board_.sendLine(reply);
  showStatus(0, 255, 0);
}

void Lock::rejectAttempt() {
  startLockout();
  board_.sendLine("No");
  showStatus(241, 196, 15);
}

void Lock::reportError() {
  board_.sendLine("Error");
  showStatus(0, 0, 255);
}

void Lock::startLockout() {
  const uint8_t failureCount = journal_.getFailureCount();
  if (failureCount < LOCKOUT_FAILURE_COUNT) return;
  const uint32_t lockoutMs =
      failureCount < MAX_FAILURE_COUNT ? MIN_LOCKOUT_MS << (failureCount - LOCKOUT_FAILURE_COUNT) : MAX_LOCKOUT_MS;
  lockoutTimer_.start(board_.now(), lockoutMs);
}

void Lock::reportLockout(uint32_t ms) {
  const uint16_t seconds = (ms + 999) / 1000;
  char line[sizeof "Wait 300"] = "Wait ";
  char* end = line + strlen(line);
  for (uint8_t divisor = 100; divisor > 0; divisor /= 10) {
    if (seconds >= divisor) *end++ = DIGITS[seconds / divisor % 10];
  }
  board_.sendLine(line);
}

void Lock::closeIfExpired() {
  if (!openTimer_.checkExpired(board_.now())) return;
  board_.releaseRelay();
  board_.sendLine("Closed");
  showStatus(255, 0, 0);
}

void Lock::showStatus(uint8_t red, uint8_t green, uint8_t blue) {
  board_.setLed(red, green, blue);
  ledTimer_.start(board_.now(), LED_DURATION_MS);
}

bool Lock::parseToken(char prefix, uint8_t token[TOKEN_BYTES]) const {
  const char* text = reinterpret_cast<const char*>(message_);
  return messageLength_ == 1 + TOKEN_BYTES * 2 && text[0] == prefix && fromHex(text + 1, token, TOKEN_BYTES, false);
}

void Lock::computeToken(const char* label, const uint8_t* first, const uint8_t* second,
                        uint8_t token[TOKEN_BYTES]) const {
  uint8_t input[MAX_LABEL_BYTES + 2 * TOKEN_BYTES], mac[MAC_BYTES];
  const size_t length = strlen(label);
  memcpy(input, label, length);
  memcpy(input + length, first, TOKEN_BYTES);
  memcpy(input + length + TOKEN_BYTES, second, TOKEN_BYTES);
  hmacSha256(key_, input, length + 2 * TOKEN_BYTES, mac);
  memcpy(token, mac, TOKEN_BYTES);
}

}  // namespace bluelock
