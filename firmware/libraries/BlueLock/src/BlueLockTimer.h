#pragma once

#include <stdint.h>

namespace bluelock {

/** A one-shot timer. It handles wraparound of the 32-bit millisecond clock if `checkExpired` is called regularly. */
class Timer {
 public:
  Timer() : startedAt_(0), durationMs_(0), isRunning_(false) {}

  void start(uint32_t now, uint32_t durationMs) {
    startedAt_ = now;
    durationMs_ = durationMs;
    isRunning_ = true;
  }
  void stop() { isRunning_ = false; }
  bool isRunning() const { return isRunning_; }

  uint32_t getRemainingMs(uint32_t now) const {
    const uint32_t elapsedMs = now - startedAt_;
    return isRunning_ && elapsedMs < durationMs_ ? durationMs_ - elapsedMs : 0;
  }

  /** Stops the timer and returns true if it is running and its duration has elapsed. */
  bool checkExpired(uint32_t now) {
    if (!isRunning_ || getRemainingMs(now) > 0) return false;
    isRunning_ = false;
    return true;
  }

 private:
  uint32_t startedAt_;
  uint32_t durationMs_;
  bool isRunning_;
};

}  // namespace bluelock
