#include "host.h"

#include <stdio.h>
#include <stdlib.h>

#include <iostream>
#include <map>

#include "ble.h"

void setup();
void loop();

namespace host {
namespace {

const uint64_t LOOP_ITERATION_MICROSECONDS = 1000;

uint64_t clock = 0;
uint64_t deadline = 0;
bool isAwaitingResponse = false;
bool isPaused = false;

std::map<std::string, std::string>& getVariables() {
  static std::map<std::string, std::string> variables;
  return variables;
}

std::string readRestOfLine() {
  std::string rest;
  std::getline(std::cin, rest);
  return rest.empty() ? rest : rest.substr(1);
}

/** Executes commands from the harness until one of them resumes the sketch. */
void pause() {
  isPaused = true;
  report("paused");
  std::string command;
  while (true) {
    fflush(stdout);
    if (!(std::cin >> command)) break;
    if (command == "set") {
      std::string name;
      std::cin >> name;
      getVariables()[name] = readRestOfLine();
    } else if (command == "ble") {
      ble::enqueue(readRestOfLine());
    } else {
      const uint64_t microseconds = std::stoull(readRestOfLine());
      if (command == "skip") {
        clock += microseconds;
        continue;
      }
      deadline = clock + microseconds;
      isAwaitingResponse = command == "await";
      isPaused = false;
      return ble::pollIfThreaded();
    }
  }
  cutPower();
}

}  // namespace

uint64_t now() { return clock; }

void advanceClock(uint64_t microseconds) {
  while (!isPaused && clock + microseconds >= deadline) {
    if (deadline > clock) {
      microseconds -= deadline - clock;
      clock = deadline;
    }
    pause();
  }
  clock += microseconds;
}

void hang() {
  for (;;) advanceClock(1000000);
}

void cutPower() {
  report("off");
  fflush(stdout);
  _Exit(0);
}

std::string get(const std::string& name, const std::string& fallback) {
  const auto found = getVariables().find(name);
  return found == getVariables().end() ? fallback : found->second;
}

double getNumber(const std::string& name, double fallback) {
  const std::string text = get(name);
  return text.empty() ? fallback : std::stod(text);
}

void set(const std::string& name, const std::string& value) {
  getVariables()[name] = value;
  report("set " + name + " " + value);
}

void report(const std::string& line) { printf("%llu %s\n", static_cast<unsigned long long>(clock), line.c_str()); }

void markResponseSent() {
  if (isAwaitingResponse) deadline = clock;
}

std::string toHex(const Bytes& bytes) {
  std::string hex;
  for (const uint8_t byte : bytes) hex += {"0123456789abcdef"[byte >> 4], "0123456789abcdef"[byte & 15]};
  return hex;
}

Bytes fromHex(const std::string& hex) {
  Bytes bytes;
  for (size_t i = 0; i + 1 < hex.size(); i += 2) bytes.push_back(std::stoi(hex.substr(i, 2), nullptr, 16));
  return bytes;
}

}  // namespace host

int main() {
  host::pause();
  setup();
  for (;;) {
    loop();
    host::advanceClock(host::LOOP_ITERATION_MICROSECONDS);
  }
}
