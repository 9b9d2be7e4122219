// What changes from one launch of a camera's kernel to the next.
template <class Pixel>
struct Exposure {
    const Pixel* image;
    float *slopes, *weights;
};
