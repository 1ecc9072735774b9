/* A CUDA driver with no card behind it. Memory is the host's, and a launch is counted and does nothing.
   The mock_ variables are set and read from __init__.py. */
#define _GNU_SOURCE
#include <Python.h>
#include <dlfcn.h>

enum { OK = 0, NO_CONTEXT = 201, NOT_SUPPORTED = 801, MOST_PARAMETERS = 512 };
typedef unsigned Side;

long mock_launches, mock_modules;
int mock_cards = 1, mock_launch_status, mock_last_card = -1;
size_t mock_largest_block = (size_t)-1;
PyObject *mock_memory_error, *mock_crash_error;
int mock_has_crashed; /* since a launch was refused. Every copy and wait then fails, as after a real error 719. */
void *mock_last_stream;
Side mock_geometry[6];
unsigned char mock_sizes[MOST_PARAMETERS]; /* of the parameters to copy at each launch, up to the first 0 */
unsigned char mock_parameters[MOST_PARAMETERS][8];

/* A card's context is its number plus one. */
static __thread intptr_t contexts[32];
static __thread int depth;
static intptr_t current(void) { return depth ? contexts[depth - 1] : 0; }

#define SUCCEEDS(name) int name() { return OK; }
#define GIVES(name, type, value) int name(type *out) { *out = (value); return OK; }
#define GIVES_A_HANDLE(name) GIVES(name, void *, malloc(1))

SUCCEEDS(cuInit) SUCCEEDS(cuCtxSynchronize) SUCCEEDS(cuModuleUnload) SUCCEEDS(cuLibraryUnload)
SUCCEEDS(cuDevicePrimaryCtxRelease) SUCCEEDS(cuDevicePrimaryCtxRelease_v2)
GIVES(cuDriverGetVersion, int, 12090) GIVES(cuDeviceGetCount, int, mock_cards)
GIVES(cuCtxGetCurrent, intptr_t, current()) GIVES(cuDeviceGetName, int, 'M')
GIVES(cuFuncGetAttribute, int, 1024) GIVES(cuKernelGetAttribute, int, 1024)
GIVES_A_HANDLE(cuLibraryLoadData) GIVES_A_HANDLE(cuLibraryGetKernel)
GIVES_A_HANDLE(cuLibraryGetModule) GIVES_A_HANDLE(cuKernelGetFunction)

int cuDeviceGet(int *card, int number) { *card = number; return OK; }
int cuDeviceGetUuid(char *uuid, int card) { memset(uuid, card + 1, 16); return OK; }
int cuDeviceGetUuid_v2(char *uuid, int card) { return cuDeviceGetUuid(uuid, card); }
int cuDevicePrimaryCtxRetain(intptr_t *context, int card) { *context = card + 1; return OK; }
int cuCtxPushCurrent(intptr_t context) { contexts[depth++] = context; return OK; }
int cuCtxGetDevice(int *card) { *card = current() - 1; return current() ? OK : NO_CONTEXT; }
int cuStreamGetCtx(void *stream, intptr_t *context) { return cuCtxGetCurrent(context); }
int cuMemGetInfo(size_t *unused, size_t *total) { *unused = *total = (size_t)16 << 30; return OK; }
int cuGetErrorName(int status, const char **text) { *text = "CUDA_ERROR_OF_THE_MOCK"; return OK; }
int cuGetErrorString(int status, const char **text) { *text = "the launch was refused"; return OK; }

int cuCtxPopCurrent(intptr_t *context) {
    if (context) *context = current();
    return depth ? (depth--, OK) : NO_CONTEXT;
}

int cuCtxSetCurrent(intptr_t context) {
    depth -= depth > 0;
    return context ? cuCtxPushCurrent(context) : OK;
}

static int attribute(int which) {
    switch (which) {
        case 1: return 1024; /* threads in a block */
        case 10: return 32;  /* in a warp */
        case 16: return 40;  /* multiprocessors */
        case 75: return 7;   /* the compute capability is 7.5 */
        case 76: return 5;
        default: return 0;
    }
}
int cuDeviceGetAttribute(int *value, int which) { *value = attribute(which); return OK; }

/* A module and its functions remember their context, since a real launch fails in any other. */
int cuModuleLoadData(intptr_t **module, const char *code) {
    if (memcmp(code, "\177ELF", 4) && !strstr(code, ".entry")) return 200; /* invalid image */
    mock_modules++;
    *(*module = malloc(sizeof(intptr_t))) = current();
    return current() ? OK : NO_CONTEXT;
}

int cuModuleGetFunction(intptr_t **function, intptr_t *module) { *function = module; return OK; }

static int launch(intptr_t context, const Side *geometry, void **parameters) {
    if (!current() || context != current()) return NO_CONTEXT;
    mock_launches++, mock_last_card = current() - 1;
    memcpy(mock_geometry, geometry, sizeof mock_geometry);
    for (int k = 0; mock_sizes[k]; k++) memcpy(mock_parameters[k], parameters[k], mock_sizes[k]);
    mock_has_crashed |= mock_launch_status != OK;
    return mock_launch_status;
}

int cuLaunchKernel(intptr_t *f, Side gx, Side gy, Side gz, Side bx, Side by, Side bz, Side shared, void *s, void **p) {
    mock_last_stream = s;
    return launch(*f, (Side[]){gx, gy, gz, bx, by, bz}, p);
}
int cuLaunchKernelEx(const Side *configuration, void *f, void **p) { return launch(current(), configuration, p); }

static int unsupported(void) { return NOT_SUPPORTED; }
int cuGetExportTable() { return NOT_SUPPORTED; }

int cuGetProcAddress(const char *name, void **function) {
    Dl_info own;
    dladdr(cuInit, &own);
    *function = dlsym(dlopen(own.dli_fname, RTLD_LAZY), name) ?: unsupported;
    return OK;
}
int cuGetProcAddress_v2(const char *name, void **function, int version, uint64_t flags, int *status) {
    if (status) *status = OK;
    return cuGetProcAddress(name, function);
}

/* CuPy has NVIDIA's runtime linked in, which needs the driver's secret tables. These replace its wrappers of that. */
PyObject *runtime_nothing(void) { Py_RETURN_NONE; }
intptr_t runtime_0(void) { return 0; }
intptr_t runtime_1(void) { return 1; }
intptr_t runtime_stream(void) { return (intptr_t)malloc(1); }
int runtime_2(void) { return 2; }
int runtime_version(void) { return 12090; }
int runtime_count(void) { return mock_cards; }
int runtime_attribute(int which) { return attribute(which); }
int runtime_card(void) { return current() ? current() - 1 : 0; }
PyObject *runtime_use(int card) { cuCtxSetCurrent(card + 1); Py_RETURN_NONE; }
PyObject *runtime_ensure_context(void) { return runtime_use(runtime_card()); }
PyObject *runtime_free(void *block) { free(block); Py_RETURN_NONE; }

PyObject *runtime_wait(void) {
    if (!mock_has_crashed) Py_RETURN_NONE;
    PyErr_SetObject((PyObject *)Py_TYPE(mock_crash_error), mock_crash_error);
    return NULL;
}

/* A fill, or a copy within the card, is the card's work as a kernel is. A playback leaves those out. */
int mock_only_transfers;
enum { DEVICE_TO_DEVICE = 3 };
PyObject *runtime_copy(void *to, void *from, size_t size, int kind) {
    if (!mock_only_transfers || kind != DEVICE_TO_DEVICE) memcpy(to, from, size);
    return runtime_wait();
}
PyObject *runtime_set(void *to, int value, size_t size) {
    if (!mock_only_transfers) memset(to, value, size);
    return runtime_wait();
}

void *runtime_allocate(size_t size) {
    if (size <= mock_largest_block) return aligned_alloc(512, (size | 511) + 1);
    PyErr_SetObject((PyObject *)Py_TYPE(mock_memory_error), mock_memory_error);
    return NULL;
}
