// A door lock that works over any byte stream. docs/lock.md specifies the protocol.
#pragma once

#include "BlueLockHmac.h"
#include "BlueLockJournal.h"
#include "BlueLockTimer.h"

namespace bluelock {

/** The size of a nonce, a challenge, an answer and a proof. */
const uint8_t TOKEN_BYTES = 16;
const uint8_t MAX_MESSAGE_BYTES = 128;

/** The hardware interface that a sketch implements. */
class Board {
 public:
  /** Returns the time in milliseconds. The value may wrap around. */
  virtual uint32_t now() = 0;
  /**
   * Switches the relay on. The implementation should also schedule an interrupt that releases it after `ms`
   * milliseconds, because sending or hashing can delay `Lock::poll`.
   */
  virtual void energiseRelay(uint32_t ms) = 0;
  virtual void releaseRelay() = 0;
  /** Sends `line`, followed by CR LF. */
  virtual void sendLine(const char* line) = 0;
  virtual void setLed(uint8_t red, uint8_t green, uint8_t blue) = 0;
  /**
   * Fills `bytes` from a hardware random number generator, and returns false if that fails. A board without a generator
   * leaves `bytes` unchanged and returns true.
   */
  virtual bool addEntropy(uint8_t bytes[TOKEN_BYTES]) = 0;

 protected:
  ~Board() {}
};

/** The password or key. BlueLockSecret.h creates it from lock_secret.h. */
struct Secret {
  enum Kind { Password, HexKey } kind;
  const char* text;
  size_t length;
};

class Lock {
 public:
  /** The sketch must release the relay at startup, before calling `begin`. */
  Lock(Board& board, Storage& storage, const Secret& secret, uint32_t openDurationMs);
  /** Validates the secret, loads the journal, and restarts any lockout. Call it once from setup(). */
  void begin();
  /** Processes one byte from the client. */
  void receive(uint8_t byte);
  /** Handles expired timers. Call it in every iteration of loop(). */
  void poll();
  /** Discards an incomplete message and the current challenge. Call it when the client disconnects. */
  void resetSession();
  /** Returns true if no timer is running, so that the board may stop its clock and sleep. */
  bool isIdle() const;

 private:
  void handleMessage();
  void handleKeyMessage(bool hasChallenge);
  void issueChallenge();
  bool recordAttempt();
  void acceptAttempt(const char* reply);
  void rejectAttempt();
  void reportError();
  void startLockout();
  void reportLockout(uint32_t ms);
  void closeIfExpired();
  /** Sets the LED to a colour, and schedules switching it off. */
  void showStatus(uint8_t red, uint8_t green, uint8_t blue);
  /** Returns true and fills `token` if the message is exactly `prefix` followed by a token in lower-case hex. */
  bool parseToken(char prefix, uint8_t token[TOKEN_BYTES]) const;
  /** Computes the truncated HMAC of `label`, `first` and `second`. The last two have TOKEN_BYTES each. */
  void computeToken(const char* label, const uint8_t* first, const uint8_t* second, uint8_t token[TOKEN_BYTES]) const;

  Board& board_;
  Journal journal_;
  const Secret secret_;
  const uint32_t openDurationMs_;
  bool isSecretValid_;
  uint8_t key_[KEY_BYTES];

  uint8_t message_[MAX_MESSAGE_BYTES];
  /** MAX_MESSAGE_BYTES + 1 for any oversized message. */
  uint8_t messageLength_;
  uint8_t challenge_[TOKEN_BYTES];
  uint8_t nonce_[TOKEN_BYTES];
  /** The sequence number of a journal record saved since boot. The pair of it and the count below never repeats. */
  uint32_t epoch_;
  uint32_t epochChallengeCount_;

  Timer messageTimer_, challengeTimer_, lockoutTimer_, openTimer_, ledTimer_;
};

}  // namespace bluelock
