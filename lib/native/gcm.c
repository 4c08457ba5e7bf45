// Runs AES-GCM on a batch of values with the OpenSSL inside Node. Creating a cipher object for each value
// costs several times more than AES itself, so one context serves the whole batch. See gcm-backend.ts for
// the layout. Nothing outlives a call, which makes it safe in worker threads.
#include <node_api.h>
#include <openssl/crypto.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

enum { NONCE_BYTES = 12, TAG_BYTES = 16, JOB_FIELDS = 5, KEY_SIZES = 3 };

typedef struct {
  int32_t key, key_length, start, nonce, end;
} Job;

typedef struct {
  uint8_t *data, *keys, *authentic;
  size_t data_length, keys_length;
  const int32_t *jobs;
  uint32_t count;
} Batch;

// Looking a cipher up by name is slow, so each environment does it once. This holds no secret.
typedef struct {
  EVP_CIPHER *by_key_size[KEY_SIZES];
} Ciphers;

static bool read_array(napi_env env, napi_value value, napi_typedarray_type wanted, void **data, size_t *length) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, length, data, NULL, NULL) == napi_ok && type == wanted;
}

static bool read_batch(napi_env env, napi_callback_info info, bool is_sealing, Batch *batch, Ciphers **ciphers) {
  napi_value args[5];
  size_t given = 5, job_integers, flags;
  if (napi_get_cb_info(env, info, &given, args, NULL, (void **)ciphers) != napi_ok) return false;
  return read_array(env, args[0], napi_uint8_array, (void **)&batch->data, &batch->data_length) &&
         read_array(env, args[1], napi_uint8_array, (void **)&batch->keys, &batch->keys_length) &&
         read_array(env, args[2], napi_int32_array, (void **)&batch->jobs, &job_integers) &&
         napi_get_value_uint32(env, args[3], &batch->count) == napi_ok &&
         batch->count <= job_integers / JOB_FIELDS &&
         (is_sealing || (read_array(env, args[4], napi_uint8_array, (void **)&batch->authentic, &flags) &&
                         batch->count <= flags));
}

// The job is copied before it is checked, because JavaScript may alias or share the memory that it came from.
static bool read_job(const Batch *batch, uint32_t index, Job *job) {
  const volatile int32_t *fields = batch->jobs + (size_t)index * JOB_FIELDS;
  *job = (Job){fields[0], fields[1], fields[2], fields[3], fields[4]};
  if (job->key_length == 0) return true;
  return (job->key_length == 16 || job->key_length == 24 || job->key_length == 32) && job->key >= 0 &&
         (size_t)job->key + (size_t)job->key_length <= batch->keys_length && job->start >= 0 &&
         job->nonce >= job->start && (int64_t)job->end - job->nonce >= NONCE_BYTES + TAG_BYTES &&
         (size_t)job->end <= batch->data_length;
}

// Returns false if OpenSSL itself failed. A tag that does not match only clears *is_authentic.
static bool run_job(EVP_CIPHER_CTX *context, const EVP_CIPHER *cipher, const uint8_t *key, const Job *job,
                    uint8_t *data, bool is_sealing, bool *is_authentic) {
  uint8_t *text = data + job->nonce + NONCE_BYTES, *tag = data + job->end - TAG_BYTES;
  int length = (int)(tag - text), aad_length = job->nonce - job->start, written;
  bool is_done = EVP_CipherInit_ex2(context, cipher, key, data + job->nonce, is_sealing, NULL) == 1 &&
                 (aad_length == 0 || EVP_CipherUpdate(context, NULL, &written, data + job->start, aad_length) == 1) &&
                 (length == 0 || EVP_CipherUpdate(context, text, &written, text, length) == 1);
  if (is_sealing) {
    is_done = is_done && EVP_CipherFinal_ex(context, tag, &written) == 1 &&
              EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, tag) == 1;
    *is_authentic = is_done;
  } else {
    is_done = is_done && EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, tag) == 1;
    *is_authentic = is_done && EVP_CipherFinal_ex(context, tag, &written) == 1;
  }
  if (!*is_authentic) OPENSSL_cleanse(text, (size_t)length);
  return is_done;
}

static napi_value run_batch(napi_env env, napi_callback_info info, bool is_sealing) {
  Batch batch = {0};
  Ciphers *ciphers;
  if (!read_batch(env, info, is_sealing, &batch, &ciphers)) {
    napi_throw_type_error(env, NULL, "Expected data, keys, jobs and a count that fits them.");
    return NULL;
  }
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  const char *problem = context ? NULL : "Out of memory.";
  Job job, previous = {0};
  for (uint32_t index = 0; index < batch.count && !problem; index++) {
    if (!read_job(&batch, index, &job)) {
      problem = "A job lies outside its memory.";
      break;
    }
    if (job.key_length == 0) continue;
    // What is passed as NULL stays as it is, which saves the key schedule for fields of one subject.
    bool is_same_size = job.key_length == previous.key_length;
    const EVP_CIPHER *cipher = is_same_size ? NULL : ciphers->by_key_size[job.key_length / 8 - 2];
    const uint8_t *key = is_same_size && job.key == previous.key ? NULL : batch.keys + job.key;
    bool is_authentic;
    if (!run_job(context, cipher, key, &job, batch.data, is_sealing, &is_authentic)) problem = "AES-GCM failed.";
    if (!is_sealing) batch.authentic[index] = is_authentic;
    if (!is_authentic) ERR_clear_error();
    previous = job;
  }
  // Freeing the context wipes the key schedule.
  EVP_CIPHER_CTX_free(context);
  if (problem) napi_throw_range_error(env, NULL, problem);
  return NULL;
}

static napi_value seal_batch(napi_env env, napi_callback_info info) { return run_batch(env, info, true); }

static napi_value open_batch(napi_env env, napi_callback_info info) { return run_batch(env, info, false); }

static void free_ciphers(void *data) {
  Ciphers *ciphers = data;
  for (int size = 0; size < KEY_SIZES; size++) EVP_CIPHER_free(ciphers->by_key_size[size]);
  free(ciphers);
}

NAPI_MODULE_INIT() {
  static const char *const names[KEY_SIZES] = {"AES-128-GCM", "AES-192-GCM", "AES-256-GCM"};
  Ciphers *ciphers = calloc(1, sizeof *ciphers);
  bool is_ready = ciphers && napi_add_env_cleanup_hook(env, free_ciphers, ciphers) == napi_ok &&
                  OPENSSL_version_major() == OPENSSL_VERSION_MAJOR;
  for (int size = 0; is_ready && size < KEY_SIZES; size++) {
    is_ready = (ciphers->by_key_size[size] = EVP_CIPHER_fetch(NULL, names[size], NULL)) != NULL;
  }
  const napi_property_descriptor functions[] = {
      {"seal", NULL, seal_batch, NULL, NULL, NULL, napi_enumerable, ciphers},
      {"open", NULL, open_batch, NULL, NULL, NULL, napi_enumerable, ciphers},
  };
  if (is_ready && napi_define_properties(env, exports, 2, functions) == napi_ok) return exports;
  napi_throw_error(env, NULL, "This Node has no usable AES-GCM.");
  return NULL;
}
