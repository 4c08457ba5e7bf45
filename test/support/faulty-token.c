// A PKCS#11 library that passes every call on to REAL_LIBRARY. While a file of a fault's name is in FAULT_FOLDER, it
// has that fault.
#include <dlfcn.h>
#include <unistd.h>

typedef unsigned long CK_ULONG;
typedef CK_ULONG (*Function)(CK_ULONG, CK_ULONG, CK_ULONG, CK_ULONG, CK_ULONG);
typedef struct {
  unsigned char version[2];
  Function functions[68];
} FunctionList;

enum { CKR_GENERAL_ERROR = 5, CKR_DEVICE_REMOVED = 0x32 };
enum { GET_SLOT_LIST = 4, FIND_OBJECTS_INIT = 26, DECRYPT = 34 };

static FunctionList *real, faulty;

#define HAS_FAULT(name) (access(FAULT_FOLDER "/" name, F_OK) == 0)
#define WRAPPER(name) static CK_ULONG name(CK_ULONG a, CK_ULONG b, CK_ULONG c, CK_ULONG d, CK_ULONG e)
#define PASS_ON(index) real->functions[index](a, b, c, d, e)

WRAPPER(get_slot_list) {
  if (!HAS_FAULT("removed")) return PASS_ON(GET_SLOT_LIST);
  *(CK_ULONG *)c = 0;
  return 0;
}

WRAPPER(find_objects_init) {
  // The call that takes "hang-once" waits for as long as "hung" is there. Later calls are answered.
  if (unlink(FAULT_FOLDER "/hang-once") == 0)
    while (HAS_FAULT("hung")) usleep(10000);
  while (HAS_FAULT("hang")) usleep(10000);
  return HAS_FAULT("removed") ? CKR_DEVICE_REMOVED : PASS_ON(FIND_OBJECTS_INIT);
}

WRAPPER(decrypt) {
  CK_ULONG result = PASS_ON(DECRYPT);
  return HAS_FAULT("general-error") ? CKR_GENERAL_ERROR : result;
}

CK_ULONG C_GetFunctionList(FunctionList **list) {
  if (!real) {
    CK_ULONG (*get)(FunctionList **) = dlsym(dlopen(REAL_LIBRARY, RTLD_NOW), "C_GetFunctionList");
    get(&real);
    faulty = *real;
    faulty.functions[GET_SLOT_LIST] = get_slot_list;
    faulty.functions[FIND_OBJECTS_INIT] = find_objects_init;
    faulty.functions[DECRYPT] = decrypt;
  }
  *list = &faulty;
  return 0;
}
