// The little of ONNX Runtime's C interface that a custom-op library needs.
// No package ships its headers, but the interface is a table of functions that only ever grows.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ort {

constexpr uint32_t kApiVersion = 18;
constexpr int kFloat = 1, kUint8 = 2, kFail = 1;

struct Status;
struct Value;
struct ShapeInfo;
struct KernelInfo;
struct KernelContext;
struct SessionOptions;
struct Domain;

using Table = void* const*;

struct ApiBase {
  Table (*GetApi)(uint32_t version);
  const char* (*GetVersionString)();
};

struct CustomOp {
  uint32_t version;
  void* CreateKernel;
  const char* (*GetName)(const CustomOp*);
  const char* (*GetExecutionProviderType)(const CustomOp*);
  int (*GetInputType)(const CustomOp*, size_t);
  size_t (*GetInputTypeCount)(const CustomOp*);
  int (*GetOutputType)(const CustomOp*, size_t);
  size_t (*GetOutputTypeCount)(const CustomOp*);
  void* KernelCompute;
  void (*KernelDestroy)(void*);
  int (*GetInputCharacteristic)(const CustomOp*, size_t);
  int (*GetOutputCharacteristic)(const CustomOp*, size_t);
  int (*GetInputMemoryType)(const CustomOp*, size_t);
  void* variadic_callbacks[4];
  Status* (*CreateKernelV2)(const CustomOp*, Table, const KernelInfo*, void**);
  Status* (*KernelComputeV2)(void*, KernelContext*);
  void* InferOutputShapeFn;
  int (*GetStartVersion)(const CustomOp*);
  int (*GetEndVersion)(const CustomOp*);
  size_t (*GetMayInplace)(int** inputs, int** outputs);
  void (*ReleaseMayInplace)(int* inputs, int* outputs);
  void* alias_callbacks[2];
};

inline Table table = nullptr;

template <int kSlot, class Signature>
struct Function;

template <int kSlot, class Result, class... Arguments>
struct Function<kSlot, Result(Arguments...)> {
  Result operator()(Arguments... arguments) const {
    return reinterpret_cast<Result (*)(Arguments...)>(table[kSlot])(arguments...);
  }
};

constexpr Function<0, Status*(int, const char*)> CreateStatus;
constexpr Function<2, const char*(const Status*)> GetErrorMessage;
constexpr Function<26, Status*(const char*, Domain**)> CreateCustomOpDomain;
constexpr Function<27, Status*(Domain*, const CustomOp*)> CustomOpDomain_Add;
constexpr Function<28, Status*(SessionOptions*, Domain*)> AddCustomOpDomain;
constexpr Function<51, Status*(const Value*, void**)> GetTensorMutableData;
constexpr Function<61, Status*(const ShapeInfo*, size_t*)> GetDimensionsCount;
constexpr Function<62, Status*(const ShapeInfo*, int64_t*, size_t)> GetDimensions;
constexpr Function<65, Status*(const Value*, ShapeInfo**)> GetTensorTypeAndShape;
constexpr Function<90, Status*(const KernelContext*, size_t, const Value**)> KernelContext_GetInput;
constexpr Function<91, Status*(KernelContext*, size_t, const int64_t*, size_t, Value**)> KernelContext_GetOutput;
constexpr Function<93, void(Status*)> ReleaseStatus;
constexpr Function<99, void(ShapeInfo*)> ReleaseTensorTypeAndShapeInfo;
constexpr Function<237, Status*(const SessionOptions*, const char*, int*)> HasSessionConfigEntry;
constexpr Function<238, Status*(const SessionOptions*, const char*, char*, size_t*)> GetSessionConfigEntry;
constexpr Function<249, Status*(const KernelInfo*, size_t, int*, const Value**)> KernelInfoGetConstantInput_tensor;
constexpr Function<274, Status*(const KernelContext*, void (*)(void*, size_t), size_t, size_t, void*)>
    KernelContext_ParallelFor;

}  // namespace ort
