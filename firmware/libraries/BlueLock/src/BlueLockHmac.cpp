#include "BlueLockHmac.h"

#include <string.h>

// On AVR, a constant occupies RAM unless it is placed in flash and explicitly read from there.
#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define FROM_FLASH(word) pgm_read_dword(&(word))
#else
#define IN_FLASH
#define FROM_FLASH(word) (word)
#endif

namespace bluelock {
namespace {

const uint8_t BLOCK_BYTES = 64;

const uint32_t INITIAL_STATE[8] IN_FLASH = {
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
};

const uint32_t ROUND_CONSTANTS[64] IN_FLASH = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

uint32_t rotateRight(uint32_t word, uint8_t bits) { return (word >> bits) | (word << (32 - bits)); }

/** SHA-256 (FIPS 180-4), for messages under 512 MB. */
class Sha256 {
 public:
  Sha256() : block_(), length_(0) {
    for (uint8_t i = 0; i < 8; i++) state_[i] = FROM_FLASH(INITIAL_STATE[i]);
  }

  void addByte(uint8_t byte) {
    uint32_t& word = block_[length_ % BLOCK_BYTES / 4];
    word = (word << 8) | byte;
    if (++length_ % BLOCK_BYTES == 0) compress();
  }

  void finish(uint8_t digest[MAC_BYTES]) {
    const uint32_t bits = length_ * 8;
    addByte(0x80);
    while (length_ % BLOCK_BYTES != BLOCK_BYTES - 8) addByte(0);
    for (int8_t shift = 56; shift >= 0; shift -= 8) addByte(shift < 32 ? bits >> shift : 0);
    for (uint8_t i = 0; i < MAC_BYTES; i++) digest[i] = state_[i / 4] >> (24 - i % 4 * 8);
  }

 private:
  // The message schedule is computed in place in `block_`, which saves 192 bytes of stack.
  void compress() {
    uint32_t v[8];
    memcpy(v, state_, sizeof v);
    for (uint8_t round = 0; round < 64; round++) {
      uint32_t& word = block_[round % 16];
      if (round >= 16) {
        const uint32_t x = block_[(round + 1) % 16], y = block_[(round + 14) % 16];
        word += block_[(round + 9) % 16] + (rotateRight(x, 7) ^ rotateRight(x, 18) ^ (x >> 3)) +
                (rotateRight(y, 17) ^ rotateRight(y, 19) ^ (y >> 10));
      }
      const uint32_t a = v[0], e = v[4];
      const uint32_t t1 = v[7] + (rotateRight(e, 6) ^ rotateRight(e, 11) ^ rotateRight(e, 25)) +
                          ((e & v[5]) ^ (~e & v[6])) + FROM_FLASH(ROUND_CONSTANTS[round]) + word;
      const uint32_t t2 = (rotateRight(a, 2) ^ rotateRight(a, 13) ^ rotateRight(a, 22)) +
                          ((a & v[1]) ^ (a & v[2]) ^ (v[1] & v[2]));
      memmove(v + 1, v, 7 * sizeof v[0]);
      v[4] += t1;
      v[0] = t1 + t2;
    }
    for (uint8_t i = 0; i < 8; i++) state_[i] += v[i];
  }

  uint32_t state_[8];
  uint32_t block_[16];
  uint32_t length_;
};

void hashWithKey(const uint8_t* key, uint8_t pad, const uint8_t* message, size_t length, uint8_t* digest) {
  Sha256 hash;
  for (uint8_t i = 0; i < BLOCK_BYTES; i++) hash.addByte((i < KEY_BYTES ? key[i] : 0) ^ pad);
  for (size_t i = 0; i < length; i++) hash.addByte(message[i]);
  hash.finish(digest);
}

}  // namespace

void hmacSha256(const uint8_t key[KEY_BYTES], const uint8_t* message, size_t length, uint8_t mac[MAC_BYTES]) {
  hashWithKey(key, 0x36, message, length, mac);
  hashWithKey(key, 0x5c, mac, MAC_BYTES, mac);
}

bool equalsInConstantTime(const uint8_t* a, const uint8_t* b, size_t length) {
  // `volatile` prevents the compiler from exiting the loop at the first difference.
  volatile uint8_t difference = 0;
  for (size_t i = 0; i < length; i++) difference = difference | (a[i] ^ b[i]);
  return difference == 0;
}

}  // namespace bluelock
