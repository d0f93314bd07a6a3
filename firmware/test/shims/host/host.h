// The basis of all shims: a virtual clock, and a line protocol to ../../host/host-board.ts.
#pragma once

#include <stdint.h>

#include <string>
#include <vector>

namespace host {

using Bytes = std::vector<uint8_t>;

/** Returns the board's clock in microseconds. It does not wrap around. */
uint64_t now();
/** Advances the clock. The harness gains control only inside this function. */
void advanceClock(uint64_t microseconds);
/** Blocks indefinitely, as a sketch does that waits for a missing chip. */
[[noreturn]] void hang();
/** Simulates an immediate power loss, for example during a flash write. */
[[noreturn]] void cutPower();

/** Variables are shared with the test (`board.get`, `board.set`) and survive a reboot. Values are one line of text. */
std::string get(const std::string& name, const std::string& fallback = "");
double getNumber(const std::string& name, double fallback);
void set(const std::string& name, const std::string& value);

/** Sends one line to the harness. */
void report(const std::string& line);
/** Ends the current run early if the harness is only waiting for the response to a request. */
void markResponseSent();

std::string toHex(const Bytes& bytes);
Bytes fromHex(const std::string& hex);

}  // namespace host
