#pragma once

#include <stdint.h>

namespace bluelock {

const uint8_t RECORD_BYTES = 16;

/** Flash or EEPROM, organized as two or more pages of record slots. Each method returns true on success. */
class Storage {
 public:
  Storage(uint16_t pages, uint16_t slotsInPage) : pageCount(pages), slotsPerPage(slotsInPage) {}
  virtual bool read(uint16_t slot, uint8_t record[RECORD_BYTES]) = 0;
  virtual bool write(uint16_t slot, const uint8_t record[RECORD_BYTES]) = 0;
  /** Called before a write to the page's first slot. For EEPROM, a page has one slot and this does nothing. */
  virtual bool erase(uint16_t page) = 0;

  const uint16_t pageCount;
  const uint16_t slotsPerPage;

 protected:
  ~Storage() {}
};

/**
 * The lock's persistent state, as a ring of records. Each save uses the next slot, which levels the wear and keeps the
 * previous record intact if the power fails during the write. docs/lock.md specifies the format.
 */
class Journal {
 public:
  explicit Journal(Storage& storage);
  /** Finds the valid record with the highest sequence number. */
  void load();
  /** Appends a record. Returns true if it was written and verified by reading it back. */
  bool save(uint8_t failureCount);

  uint8_t getFailureCount() const { return failureCount_; }
  /** Increases with each save, for the lifetime of the storage. */
  uint32_t getSequenceNumber() const { return sequence_; }

 private:
  uint16_t getSlotCount() const { return storage_.pageCount * storage_.slotsPerPage; }
  bool isSlotWritable(uint16_t slot);
  bool writeRecord(uint16_t slot, uint8_t failureCount);

  Storage& storage_;
  /** False if a record is unreadable or has another format, because a write could then reuse a sequence number. */
  bool isUsable_;
  uint8_t failureCount_;
  uint32_t sequence_;
  uint16_t newestSlot_;
  uint16_t lastTriedSlot_;
};

}  // namespace bluelock
