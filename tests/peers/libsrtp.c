/* libsrtp as a filter, for comparing with Tidegate's SRTP.
 *
 * Usage: libsrtp SUITE KEY[:MKI]...     with the keys and the MKIs in hex
 * Each line of input is `p` to protect or `u` to unprotect, the number of a key, and a packet in hex.
 * Each line of output is the result in hex, or `-` if libsrtp has refused the packet.
 */
#include <srtp2/srtp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_KEYS = 8, LONGEST_PACKET = 10000 };

static int from_hex(const char *text, unsigned char *bytes, int room) {
  int length = 0;
  while (length < room && text[0] && text[0] != ':' && sscanf(text, "%2hhx", &bytes[length]) == 1) {
    length++;
    text += 2;
  }
  return length;
}

static void set_suite(srtp_policy_t *policy, const char *suite) {
  int has_long_key = strstr(suite, "256") != NULL;
  if (strstr(suite, "GCM") && has_long_key) {
    srtp_crypto_policy_set_aes_gcm_256_16_auth(&policy->rtcp);
  } else if (strstr(suite, "GCM")) {
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy->rtcp);
  } else if (has_long_key) {
    srtp_crypto_policy_set_aes_cm_256_hmac_sha1_80(&policy->rtcp);
  } else {
    srtp_crypto_policy_set_rtp_default(&policy->rtcp);
  }
  policy->rtp = policy->rtcp;
  if (strstr(suite, "_32")) {
    policy->rtp.auth_tag_len = 4;
  }
}

int main(int count, char **arguments) {
  static unsigned char key_bytes[MOST_KEYS][64], mki_bytes[MOST_KEYS][128];
  static unsigned char packet[LONGEST_PACKET + SRTP_MAX_TRAILER_LEN + 4];
  static char line[2 * LONGEST_PACKET + 16];
  srtp_master_key_t keys[MOST_KEYS] = {0}, *list[MOST_KEYS];
  srtp_policy_t policy = {.keys = list, .num_master_keys = count - 2, .window_size = 288};
  if (count < 3 || count - 2 > MOST_KEYS || srtp_init()) {
    return 2;
  }
  set_suite(&policy, arguments[1]);
  for (int at = 0; at < count - 2; at++) {
    const char *mki = strchr(arguments[2 + at], ':');
    from_hex(arguments[2 + at], key_bytes[at], sizeof key_bytes[at]);
    keys[at].key = key_bytes[at];
    keys[at].mki_id = mki_bytes[at];
    keys[at].mki_size = mki ? from_hex(mki + 1, mki_bytes[at], sizeof mki_bytes[at]) : 0;
    list[at] = &keys[at];
  }
  srtp_t sender, receiver;
  policy.ssrc.type = ssrc_any_outbound;
  int failed = srtp_create(&sender, &policy);
  policy.ssrc.type = ssrc_any_inbound;
  if (failed || srtp_create(&receiver, &policy)) {
    return 2;
  }

  unsigned has_mki = keys[0].mki_size != 0;
  while (fgets(line, sizeof line, stdin) && strlen(line) > 4) {
    int length = from_hex(line + 4, packet, LONGEST_PACKET), key = line[2] - '0';
    int is_rtcp = packet[1] >= 192 && packet[1] <= 223;
    if (line[0] == 'p') {
      failed = (is_rtcp ? srtp_protect_rtcp_mki : srtp_protect_mki)(sender, packet, &length, has_mki, key);
    } else {
      failed = (is_rtcp ? srtp_unprotect_rtcp_mki : srtp_unprotect_mki)(receiver, packet, &length, has_mki);
    }
    for (int at = 0; at < length && !failed; at++) {
      printf("%02x", packet[at]);
    }
    puts(failed ? "-" : "");
    fflush(stdout);
  }
  return 0;
}
