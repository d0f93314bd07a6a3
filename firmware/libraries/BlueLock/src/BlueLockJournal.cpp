#include "BlueLockJournal.h"

#include <string.h>

namespace bluelock {
namespace {

const uint8_t FORMAT_VERSION = 1;
const uint8_t FORMAT_OFFSET = 2, FAILURE_COUNT_OFFSET = 3, SEQUENCE_OFFSET = 4, CRC_OFFSET = 12;
/** A failed write is retried in the next slot, so that one worn cell does not disable the lock. */
const uint8_t MAX_WRITE_ATTEMPT_COUNT = 3;

uint32_t computeCrc32(const uint8_t* bytes, uint8_t length) {
  uint32_t crc = 0xffffffff;
  while (length--) {
    crc ^= *bytes++;
    for (uint8_t bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ~crc;
}

uint32_t readUint32(const uint8_t* bytes) {
  uint32_t word = 0;
  for (uint8_t i = 4; i > 0; i--) word = (word << 8) | bytes[i - 1];
  return word;
}

void writeUint32(uint8_t* bytes, uint32_t word) {
  for (uint8_t i = 0; i < 4; i++, word >>= 8) bytes[i] = word;
}

bool isValidRecord(const uint8_t* record) {
  return record[0] == 'B' && record[1] == 'L' && readUint32(record + CRC_OFFSET) == computeCrc32(record, CRC_OFFSET);
}

}  // namespace

Journal::Journal(Storage& storage)
    : storage_(storage), isUsable_(false), failureCount_(0), sequence_(0), newestSlot_(0), lastTriedSlot_(0) {}

void Journal::load() {
  newestSlot_ = getSlotCount() - 1;
  for (uint16_t slot = 0; slot < getSlotCount(); slot++) {
    uint8_t record[RECORD_BYTES];
    if (!storage_.read(slot, record)) return;
    if (!isValidRecord(record)) continue;
    if (record[FORMAT_OFFSET] != FORMAT_VERSION) return;
    if (readUint32(record + SEQUENCE_OFFSET) <= sequence_) continue;
    sequence_ = readUint32(record + SEQUENCE_OFFSET);
    failureCount_ = record[FAILURE_COUNT_OFFSET];
    newestSlot_ = slot;
  }
  lastTriedSlot_ = newestSlot_;
  isUsable_ = true;
}

bool Journal::save(uint8_t failureCount) {
  if (!isUsable_) return false;
  uint16_t attemptCount = 0;
  for (uint16_t i = 0; i < getSlotCount() && attemptCount < MAX_WRITE_ATTEMPT_COUNT; i++) {
    lastTriedSlot_ = (lastTriedSlot_ + 1) % getSlotCount();
    const uint16_t slot = lastTriedSlot_;
    if (!isSlotWritable(slot)) continue;
    attemptCount++;
    if (!writeRecord(slot, failureCount)) continue;
    failureCount_ = failureCount;
    newestSlot_ = slot;
    return true;
  }
  return false;
}

bool Journal::isSlotWritable(uint16_t slot) {
  const uint16_t slotsPerPage = storage_.slotsPerPage;
  // Writing the first slot of a page erases the entire page, which therefore must not contain the newest record.
  if (slot % slotsPerPage == 0) return slot / slotsPerPage != newestSlot_ / slotsPerPage;
  uint8_t record[RECORD_BYTES];
  if (!storage_.read(slot, record)) return false;
  for (uint8_t i = 0; i < RECORD_BYTES; i++) {
    if (record[i] != 0xff) return false;
  }
  return true;
}

bool Journal::writeRecord(uint16_t slot, uint8_t failureCount) {
  uint8_t record[RECORD_BYTES] = {'B', 'L', FORMAT_VERSION, failureCount};
  sequence_++;
  writeUint32(record + SEQUENCE_OFFSET, sequence_);
  writeUint32(record + CRC_OFFSET, computeCrc32(record, CRC_OFFSET));
  if (slot % storage_.slotsPerPage == 0 && !storage_.erase(slot / storage_.slotsPerPage)) return false;
  uint8_t stored[RECORD_BYTES];
  return storage_.write(slot, record) && storage_.read(slot, stored) && memcmp(record, stored, RECORD_BYTES) == 0;
}

}  // namespace bluelock
